"""Runnable examples. Start each from the top of the checkout: `python -m examples.demo`."""
