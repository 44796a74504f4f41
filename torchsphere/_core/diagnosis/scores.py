"""The scores of isotropy that are in common use."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..base.numerics import eigenvalues, radii, widen
from ..base.seeds import Seeds
from ..data.rows import Rows
from ..kernel.symmetries import gaussian_like, with_radii
from .scatter import scatter

SCORES = ("mean_cosine", "effective_dimension", "isoscore", "rankme")
FEWEST_ROWS = 4


def scores(pieces: Callable[[], Iterable[Tensor]], n: int, d: int) -> Tensor:
    """The `SCORES`, `(m, 4)`. Rows that are all equal have dimension 0 and IsoScore 0."""
    moments = scatter(pieces, n)
    trace = moments.centered.diagonal(dim1=1, dim2=2).sum(-1)
    squares = moments.centered.square().sum((1, 2))
    # Chen, Zhang and Zhong's U-statistic for tr Σ², in terms of the centered rows.
    unbiased = (n - 2) * squares + trace**2 / (n - 1) - n * moments.fourth
    unbiased = unbiased / (n * (n - 2) * (n - 3))
    dimension = ((trace / (n - 1)) ** 2 / unbiased.clamp(min=0)).clamp(1, d)
    isoscore = (trace**2 / squares - 1) / (d - 1)

    singular = eigenvalues(moments.raw).clamp(min=0).sqrt()
    rankme = torch.special.entr(singular / singular.sum(-1, keepdim=True)).sum(-1).exp()
    return torch.stack([moments.mean_cosine, dimension, isoscore, rankme], -1).nan_to_num(0)


def spherical_like(rows: Rows, seeds: Seeds) -> Iterator[Tensor]:
    """The pieces of `rows` with fresh uniform directions, the same at every call."""
    generator = seeds.generator("directions", rows.device)
    for piece in map(widen, rows.pieces()):
        yield with_radii(radii(piece), gaussian_like(piece, generator))
