"""The sizes of the parts in familiar terms, which do not level off as their z-scores do."""

import math

import torch
from torch import Tensor

from ..base.numerics import directions, norm, quantile_among, widen
from ..base.seeds import Seeds
from ..data.rows import Rows
from ..data.sample import permutations
from .options import Options

_BUDGET, _FEWEST_ROWS = 2**31, 256  # of n d min(n, d)


def sizes(rows: Rows, options: Options, seeds: Seeds) -> dict[str, Tensor]:
    """For one data set's directions: their mean cosine, effective dimension and largest share.

    All ranks must call this. It takes as many random rows as are cheap.
    """
    count = min(
        rows.n, max(_FEWEST_ROWS, _BUDGET // rows.d**2, math.isqrt(_BUDGET // rows.d)), 2**14
    )
    x = widen(rows.take(permutations(1, rows.n, seeds, rows.device)[:, :count]))[0]
    if isinstance(options.center, str):
        x = x - quantile_among(x.T, torch.ones_like(x.T, dtype=torch.bool)).T
    elif options.center is not None:
        x = x - options.center
    u = directions(x)
    real = norm(u).sign()[:, None]
    n, lean = real.sum(), u.sum(0)
    y = ((u - lean / n) * real).to(rows.dtype)
    gram, lengths = y.T @ y if count > rows.d else y @ y.T, widen(norm(y)).square()
    # Leaving out the pairs of a row with itself keeps few rows from looking few-dimensional.
    squares = (widen(norm(gram)).square().sum() - lengths.square().sum()) / (n * (n - 1))
    variance = lengths.sum() / (n - 1)
    dimension = variance**2 / (squares - variance**2 / n**2).clamp(min=0)
    return {
        "offset": (lean @ lean - n) / (n * (n - 1)),
        "spread": dimension.clamp(1, rows.d).nan_to_num(0),
        "axes": u.square().sum(0).max() * rows.d / n,
    }
