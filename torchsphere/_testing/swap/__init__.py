"""The swap test: rows trade places with their twins."""
