"""What the work costs, in flops at the rate of two CPU cores in float32.

Counting flops, and not measuring time, lets a seed take one route on every CPU.
`benchmarks.speed prices` compares these prices with the clock.
"""

FLOAT64 = 2.5  # times as long

KERNEL_VALUE = 100  # beside the matrix product
_REFIT_PAIR = 130  # the five kernels of a cosine
_DRAW = 700  # a random coordinate, and its share in fitting a center
_FEATURES = 1300  # the axes part, for a coordinate
PASSES = 4000  # checking a coordinate, drawing its twin, and the features of both
_SHAPE_STEPS = 3  # in a resample
_FIRST_FIT = 150  # the decomposition and the many steps of the observed rows' shape, over n d²


def band(n: int, block: int) -> float:
    """One kernel on the tiles of a swap test, which hold four values for half of the pairs."""
    return 1.1 * KERNEL_VALUE * n * block


def features(n: int, size: int) -> float:
    """A part from so many features. Finishing their sums costs as much as 2,048 more rows."""
    return 3.5 * size * (n + 2048)


def rotation(n: int, block: int, d: int, bandwidths: int, omnibus: bool) -> float:
    """One resample. ζ̂ alone needs no more dimensions than rows."""
    d = d if omnibus else min(block, d)
    pairs = n * block * (d + KERNEL_VALUE * bandwidths / 2)
    return pairs + (_DRAW + _FEATURES * omnibus) * n * d


def pool(size: int, d: int) -> float:
    """The kernels between all directions of a pool, which have 4d features."""
    return size * size * 4 * d + (_DRAW + _FEATURES) * size * d


def refit(n: int, d: int, shape: bool) -> float:
    """One resample: half of the pairs' products and a little, the rows, and the shape."""
    return n * n * (1.1 * d + _REFIT_PAIR) + _DRAW * n * d + shape * _SHAPE_STEPS * 4 * n * d * d


def first_shape(n: int, d: int) -> float:
    return _FIRST_FIT * n * d * d
