"""Tests about a center or shape that is fitted again in every resample."""
