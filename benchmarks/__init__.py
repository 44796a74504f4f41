"""Measurements. Start each from the top of the checkout: `python -m benchmarks.speed`."""
