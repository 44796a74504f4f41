"""Our calls beside their rivals on one GPU: `python -m benchmarks.gpu`."""
