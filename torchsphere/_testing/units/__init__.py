"""The independent units of a sample, which are its rows or groups of them."""
