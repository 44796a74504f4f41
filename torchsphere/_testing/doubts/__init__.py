"""Reasons to doubt a p-value. Each reaches the user through `reporting`."""
