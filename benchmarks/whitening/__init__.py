"""What whitening does to the tasks of pretrained encoders: `python -m benchmarks.whitening`."""
