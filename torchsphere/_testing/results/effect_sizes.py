"""The sizes of the parts in familiar terms, which do not level off as their z-scores do."""

import math

import torch
from torch import Tensor

from ..._base.numerics import directions, norm, quantile_among, widen
from ..._base.seeds import Seeds
from ..._data.arrays import Array
from ..._data.groups import stacks
from ..._data.rows import Rows
from ..._data.sample import permutations
from ..options import Options

_BUDGET, _FEWEST_ROWS = 2**31, 256  # of n d min(n, d)


def sizes(
    rows: Rows, options: Options, seeds: Seeds, groups: Array | None = None
) -> dict[str, Tensor]:
    """For one data set's directions: their mean cosine, effective dimension and largest share.

    All ranks must call this. It takes as many random rows as are cheap, and leaves out the pairs
    of a row with itself and with its own group, or few rows would look few-dimensional.
    """
    count = min(
        rows.n, max(_FEWEST_ROWS, _BUDGET // rows.d**2, math.isqrt(_BUDGET // rows.d)), 2**14
    )
    chosen = permutations(1, rows.n, seeds, torch.device("cpu"))[:, :count]
    x = rows.take(chosen.to(rows.device) if count < rows.n else slice(0, count))[0]
    if isinstance(options.center, str):
        x = widen(x) - quantile_among(x.T, torch.ones_like(x.T, dtype=torch.bool)).T
    elif options.center is not None:
        x = widen(x) - options.center
    u = directions(x)
    real = norm(u).sign()[:, None]
    n, lean = real.sum(), u.sum(0)
    y = ((u - lean / n) * real).to(rows.dtype)
    # Sums over the pairs that are left out: of u·u′, of y·y′, of its square, of 1, and of ‖y‖².
    lengths = widen(norm(y)).square()
    total = lengths.sum()
    inside = n, total, lengths @ lengths, n, total
    if groups is not None:
        groups = groups[chosen[0].numpy()] if count < rows.n else groups
        parts = [_inside(*map(stack.take, (u, y))) for stack in stacks(groups, rows.d, rows.device)]
        inside = torch.stack(parts).sum(0).unbind()  # type: ignore[assignment]
    cosines, products, squares, own_pairs, own_lengths = inside
    pairs = n * n - own_pairs
    variance = (n * total - own_lengths + products) / pairs
    mean_square = (_squared_products(y) - squares) / pairs - (products / pairs) ** 2
    return {
        "offset": (lean @ lean - cosines) / pairs,
        "spread": (variance**2 / mean_square.clamp(min=0)).clamp(1, rows.d).nan_to_num(0),
        "axes": u.square().sum(0).max() * rows.d / n,
    }


def _inside(u: Tensor, y: Tensor) -> Tensor:
    count, lengths = norm(u).sign().sum(-1), widen(norm(y)).square().sum(-1)
    sums = [norm(widen(x).sum(-2)).square() for x in (u, y)]
    return torch.stack([*sums, _squared_products(y), count * count, count * lengths]).sum(-1)


def _squared_products(y: Tensor) -> Tensor:
    """Σ (yᵢ·yⱼ)² over all i and j, from the smaller Gram matrix."""
    gram = y.mT @ y if y.shape[-2] > y.shape[-1] else y @ y.mT
    return widen(norm(gram)).square().sum(-1)
