"""The limits on the shape and the size of the data."""

from collections.abc import Sequence

from .advice import Advice

# Beyond these, a call is refused before it allocates anything:
MAX_ROWS = 2**31 - 1
MAX_DIMENSION = 2**24
MAX_BLOCK_ROWS = 2**24
MAX_BLOCK_NUMBERS = 2**33
MAX_RESAMPLES = 10**7
MAX_RESULT_NUMBERS = 2**31
MAX_FOLD_SIZE = 2**13
MAX_BANDWIDTHS = 256
MAX_BANDWIDTH_RATIO = 1e9
MAX_EXPLAINED_ROWS = 2**19
MAX_SCREENED_ROWS, MAX_SCREENED_NUMBERS = 2**12, 2**24  # in one data set
MAX_COMPARED_SIDE = 2**14  # min(n, d), whose cube the time of `compare` grows with
MAX_COLLECTED_NUMBERS = 2**30  # by `collect(pool="all")`, over all layers
MAX_NUMBER = 1e300  # differences and norms of such numbers still fit in float64


def check_shape(shape: Sequence[int], least_rows: int = 2, name: str = "x") -> None:
    """Require `(..., n, d)` with enough rows and at least two dimensions."""
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have shape (..., n, d), with n rows in d dimensions, "
            f"got shape {tuple(shape)}"
        )
    *batch, n, d = shape
    if d < 2:
        raise ValueError(
            f"{name} needs at least 2 dimensions (columns), got d = {d} in shape {tuple(shape)}"
        )
    if n < least_rows:
        raise ValueError(f"{name} needs at least {least_rows} rows, got {n}")
    if 0 in batch:
        raise ValueError(f"{name} holds no data set: its shape is {tuple(shape)}")
    if d > MAX_DIMENSION:
        raise ValueError(f"{name} has {d:,} dimensions, above the limit of {MAX_DIMENSION:,}")
    if n > MAX_ROWS:
        raise ValueError(f"{name} has {n:,} rows, above the limit of {MAX_ROWS:,}: use a sample")


def check_block(rows: int, d: int, fix: str) -> None:
    """Refuse to compare all pairs of more rows than any machine could hold or finish."""
    if rows > MAX_BLOCK_ROWS or rows * d > MAX_BLOCK_NUMBERS:
        raise ValueError(
            Advice(
                f"all pairs of {rows:,} rows in {d:,} dimensions is above the limit of "
                f"{MAX_BLOCK_ROWS:,} rows and {MAX_BLOCK_NUMBERS:,} numbers: {{}}",
                fix,
            )
        )
