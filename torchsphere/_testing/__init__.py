"""The hypothesis tests, from their options to a p-value."""
