"""The regularizers: two terms of a loss, and a layer. Start at `base`."""
