"""The mathematics, in packages that import only from those listed below them.

    diagnosis   what is wrong with the rows, and by how much
    screening   many small data sets at once
    inference   the tests
    gradient    the differentiable estimates
    kernel      kernels, bandwidths and symmetries, and their tiles
    data        the input
    base        checks, limits, precision, seeds and collectives

Outside `_core`, it imports only `_compat`.
"""
