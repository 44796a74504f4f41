"""Which test will run, what it costs, and the thresholds that choose it."""
