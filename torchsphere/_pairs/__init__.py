"""All work on pairs of rows, as functions from tensors to tensors.

They know nothing of routes, ranks or progress. To share out the work, a caller asks for a strip of
the rows at a time. Start at `tiles`, which the others are built on.
"""
