"""Regularizers beside a task's loss: `python -m benchmarks.beside_a_task`."""
