"""Kernels, bandwidths and symmetries, and their values on pairs of rows, a tile at a time."""
