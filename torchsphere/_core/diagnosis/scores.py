"""The scores of isotropy that are in common use."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..base.checks import some, warn
from ..base.numerics import eigenvalues, radii, widen
from ..base.seeds import Seeds
from ..base.workspace import fitting
from ..data.rows import Rows
from ..data.survey import Survey, without_zeros
from ..kernel.symmetries import gaussian_like, with_radii
from .scatter import Scatter, scatter

SCORES = ("mean_cosine", "effective_dimension", "isoscore", "rankme")
TITLES = ("mean cosine", "effective dimension", "IsoScore", "RankMe")
FEWEST_ROWS = 4
# Long rows rule if they change the effective dimension or IsoScore so many times.
_RULING = (1.2, 2)


def scores(pieces: Callable[[], Iterable[Tensor]], n: int, d: int) -> Tensor:
    """The `SCORES`, `(m, 4)`. Rows that are all equal have dimension 0 and IsoScore 0."""
    return scores_of(scatter(pieces, n), n, d, d)


def scores_of(moments: Scatter, n: int, d: int, most: int) -> Tensor:
    """The same from their moments, with the effective dimension at `most`."""
    trace = moments.centered.diagonal(dim1=1, dim2=2).sum(-1)
    squares = moments.centered.square().sum((1, 2))
    # Chen, Zhang and Zhong's U-statistic for tr Σ², in terms of the centered rows.
    unbiased = (n - 2) * squares + trace**2 / (n - 1) - n * moments.fourth
    unbiased = unbiased / (n * (n - 2) * (n - 3))
    dimension = ((trace / (n - 1)) ** 2 / unbiased.clamp(min=0)).clamp(1, most)
    isoscore = (trace**2 / squares - 1) / (d - 1)

    singular = eigenvalues(moments.raw).clamp(min=0).sqrt()
    rankme = torch.special.entr(singular / singular.sum(-1, keepdim=True)).sum(-1).exp()
    return torch.stack([moments.mean_cosine, dimension, isoscore, rankme], -1).nan_to_num(0)


def score_sets(rows: Rows, seeds: Seeds | None = None) -> Tensor:
    """The `SCORES` of the rows, or with `seeds` of spherical rows that have their radii."""
    pieces = rows.pieces if seeds is None else functools.partial(_spherical_like, rows, seeds)
    return scores(pieces, rows.n, rows.d)


def tidy_sets(rows: Rows, found: Survey, name: str = "") -> Iterator[tuple[list[int], Rows]]:
    """A few data sets at a time, less their zero rows, each time with their numbers."""
    step = fitting(min(rows.n, rows.d) * rows.d, rows.device)
    for start in range(0, rows.m, step):
        alike = defaultdict(list)  # the data sets that will keep equally many rows
        for i in range(start, min(start + step, rows.m)):
            alike[found.zeros[i], found.zeros[i] and found.is_discrete(i)].append(i)
        for (zeros, _), sets in alike.items():
            part = rows.sets(sets if len(alike) > 1 else slice(start, start + step))
            kept = without_zeros(part, found.of_sets(sets), FEWEST_ROWS, name) if zeros else None
            yield sets, part.only(kept)


def without_long_rows(
    rows: Rows, found: Survey, own: Tensor, name: str = ""
) -> tuple[tuple[int, ...], Tensor | None]:
    """Warn if a few long rows rule the scores `own`. For one data set, give them and the rest's."""
    for i in found.long.any(1).nonzero()[:, 0].tolist():
        kept, index = ~(found.long[i] | found.zero[i]), found.long[i].nonzero()[:, 0]
        long = (index if rows.kept is None else rows.kept[i, index]).tolist()
        if kept.sum() < FEWEST_ROWS:
            continue
        others = score_sets(rows.sets(slice(i, i + 1)).only(kept.nonzero().T))[0]
        changes = (others / own[i])[1:3].log().abs().exp().tolist()
        if any(change > most for change, most in zip(changes, _RULING, strict=True)):
            place = f"{name}: " if name else f"in data set {i}, " if rows.batch else ""
            warn(
                f"{place}{len(long):,} very long rows (from 0: {some(long)}) rule the scores: the "
                f"effective dimension is {float(own[i, 1]):.1f} with them, and "
                f"{float(others[1]):.1f} without, and IsoScore {float(own[i, 2]):.2g} and "
                f"{float(others[2]):.2g}. If they are outliers, such as the first tokens of a "
                "language model, leave them out"
            )
            return ((), None) if rows.batch else (tuple(long), others)
    return (), None


def _spherical_like(rows: Rows, seeds: Seeds) -> Iterator[Tensor]:
    """The pieces of `rows` with fresh uniform directions, the same at every call."""
    generator = seeds.generator("directions", rows.device)
    for piece in map(widen, rows.pieces()):
        yield with_radii(radii(piece), gaussian_like(piece, generator))


def effective_rank(x: Tensor) -> Tensor:
    """The exponential of the entropy of the centered rows' singular values, from 0 to d.

    The measure is Roy and Vetterli's (2007). Constant rows have rank 0.
    """
    x = widen(x) - x[:1]
    singular = torch.linalg.svdvals(x - x.mean(0))
    total = singular.sum()
    return torch.where(total > 0, torch.special.entr(singular / total).sum().exp(), 0)


def radius_spread(x: Tensor) -> Tensor:
    """The standard deviation of the rows' lengths over their mean."""
    r = radii(x)
    return torch.where(r.mean() > 0, (r / r.mean()).std(), 0)
