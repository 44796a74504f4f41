"""Run one corpus under each release and under the checkout: `python -m tests.releases`."""
