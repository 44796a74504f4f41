"""The input: any array as checked rows, then centered and cut into blocks."""
