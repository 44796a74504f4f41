"""Rows needed for power 0.8 on embedding-sized data: `python -m benchmarks.power`."""
