"""The loss beside its rivals, in self-supervision: `python -m benchmarks.self_supervised`."""
