"""The scores of isotropy and collapse that are in common use."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.lapack import eigenvalues
from .._base.numerics import accumulation_dtype, radii, widen
from .._base.seeds import Seeds
from .._base.text import some
from .._base.warning import warn
from .._base.workspace import chunk_size
from .._data.arrays import Array
from .._data.bundles import FEW, USUAL, Bundles
from .._data.group_moments import group_moments
from .._data.moments import Scatter, scatter
from .._data.rows import Rows, first_of
from .._data.survey import Survey, survey, without_zeros
from .._kernels.symmetries import SYMMETRIES, gaussian_like, with_radii

SCORES = ("mean_cosine", "effective_dimension", "isoscore", "rankme")
TITLES = ("mean cosine", "effective dimension", "IsoScore", "RankMe")
FEWEST_ROWS = 4
# Long rows rule if they change the effective dimension or IsoScore so many times.
_DOMINATES = (1.2, 2)


def scores_of(moments: Scatter, n: int, d: int, most: int) -> Tensor:
    """The `SCORES` `(m, 4)`, with the effective dimension at `most`. Equal rows score 0."""
    trace = moments.centered.diagonal(dim1=1, dim2=2).sum(-1)
    squares = moments.centered.square().sum((1, 2))
    dimension = moments.effective_dimension(n, most)
    isoscore = (trace**2 / squares - 1) / (d - 1)

    singular = eigenvalues(moments.raw).clamp(min=0).sqrt()
    rankme = torch.special.entr(singular / singular.sum(-1, keepdim=True)).sum(-1).exp()
    return torch.stack([moments.mean_cosine, dimension, isoscore, rankme], -1).nan_to_num(0)


def score_sets(rows: Rows, seeds: Seeds | None = None) -> Tensor:
    """The `SCORES` of the rows, or with `seeds` of spherical rows that have their radii."""
    if rows.groups is not None:
        return _score_groups(rows, rows.groups, seeds)
    pieces = rows.pieces if seeds is None else functools.partial(_spherical_like, rows, seeds)
    return scores_of(scatter(pieces, rows.n), rows.n, rows.d, rows.d)


def _score_groups(rows: Rows, groups: Array, seeds: Seeds | None) -> Tensor:
    """IsoScore and RankMe are defined on all rows. The other two leave out dependent pairs."""
    turn, bundles = None, USUAL
    if seeds is not None:
        bundles, generator = FEW, seeds.generator("directions", rows.device)
        turn = functools.partial(SYMMETRIES["spherical"].draw_groups, generator=generator)
    moments, between = group_moments(rows, Bundles.dealt(groups, Seeds.of(0), bundles), turn)
    return torch.cat([between.scores(rows.d), scores_of(moments, rows.n, rows.d, rows.d)[:, 2:]], 1)


def _tidy_sets(rows: Rows, surveyed: Survey, name: str) -> Iterator[tuple[list[int], Rows]]:
    """A few data sets at a time, less their zero rows, each time with their numbers."""
    grouped = rows.groups is not None
    step = chunk_size(min(rows.n, rows.d) * rows.d + grouped * USUAL**3, rows.device)
    for start in range(0, rows.m, step):
        alike = defaultdict(list)  # the data sets that will keep equally many rows
        for i in range(start, min(start + step, rows.m)):
            alike[surveyed.zeros[i], surveyed.zeros[i] and surveyed.is_discrete(i)].append(i)
        for (zeros, _), sets in alike.items():
            part = rows.sets(sets if len(alike) > 1 else slice(start, start + step))
            kept = without_zeros(part, surveyed.of_sets(sets), FEWEST_ROWS, name) if zeros else None
            if (tidy := part.only(kept)).n_units < FEWEST_ROWS:
                raise ValueError(
                    f"{rows.names[0]} needs at least {FEWEST_ROWS} groups with rows that are not "
                    f"zero, got {tidy.n_units}: use more groups"
                )
            yield sets, tidy


class DominantRows(NamedTuple):
    """A few very long rows of one data set, and its `SCORES` with and without them."""

    numbers: tuple[int, ...]
    with_them: Tensor
    without_them: Tensor

    @property
    def inflate(self) -> bool:
        return bool(_inflated(self.with_them, self.without_them))


def _inflated(with_long_rows: Tensor, without: Tensor) -> Tensor:
    """Whether long rows raise the effective dimension, as one alone in its direction does.

    Its estimate of tr Σ² rests on pairs of rows, and so misses what only one row shows.
    """
    return with_long_rows[..., 1].gt(_DOMINATES[0] * without[..., 1])


def _scores_without(rows: Rows, left_out: Tensor, sets: list[int]) -> Tensor:
    """The `SCORES` of some data sets, less the rows that `left_out` `(m, n)` marks."""
    counts, alike = (~left_out).sum(1).tolist(), defaultdict(list)
    scores: dict[int, Tensor] = {}
    step = chunk_size(rows.n * rows.d, rows.device) if rows.groups is None else 1
    for i in sets:
        alike[i // step, counts[i]].append(i)
    for (_, count), group in alike.items():
        part = rows.sets(group if len(group) > 1 else slice(group[0], group[0] + 1))
        kept = first_of(~left_out[torch.tensor(group, device=rows.device)], count)
        scores.update(zip(group, score_sets(part.only(kept)), strict=True))
    return torch.stack([scores[i] for i in sets])


def find_dominant_rows(
    rows: Rows, surveyed: Survey, name: str = "", scores: Tensor | None = None
) -> DominantRows | None:
    """The first data set's very long rows that rule its scores, with a warning, if any do.

    `scores` `(m, 4)` are those of all rows that are not zero, if they are known already. An
    effective dimension there that long rows inflate is replaced by that of the other rows.
    """
    odd = surveyed.long | surveyed.zero
    sets = (surveyed.long.any(1) & ((~odd).sum(1) >= FEWEST_ROWS)).nonzero()[:, 0]
    if not (numbers := sets.tolist()):
        return None
    if rows.groups is not None and rows.only((~odd.any(0)).nonzero().T).n_units < FEWEST_ROWS:
        return None
    before = _scores_without(rows, surveyed.zero, numbers) if scores is None else scores[sets]
    after = _scores_without(rows, odd, numbers)
    if scores is not None:
        scores[sets, 1] = after[:, 1].where(_inflated(before, after), before[:, 1])
    changes = (after / before)[:, 1:3].log().abs().exp()
    dominated = (changes > changes.new_tensor(_DOMINATES)).any(1).nonzero()[:, 0].tolist()
    if not dominated:
        return None

    i = numbers[dominated[0]]
    index = surveyed.long[i].nonzero()[:, 0]
    long = (index if rows.kept is None else rows.kept[i, index]).tolist()
    dominant = DominantRows(tuple(long), before[dominated[0]], after[dominated[0]])
    with_them, without = dominant.with_them.tolist(), dominant.without_them.tolist()
    place = f"{name}: " if name else f"in data set {i}, " if rows.batch else ""
    dimension = (
        f"the effective dimension is {with_them[1]:.1f} with them, and {without[1]:.1f} without"
    )
    if dominant.inflate:
        dimension = f"the effective dimension is reported as {without[1]:.1f} without them"
    which = "" if name else f" (from 0: {some(long)})"  # a monitor's sample cannot be looked up
    warn(
        f"{place}{len(long):,} rows with very large norms{which} dominate the "
        f"scores: {dimension}. IsoScore is {with_them[2]:.2g} with them, and {without[2]:.2g} "
        "without. If they are outliers, like a language model's first tokens, leave them out"
    )
    return dominant


class Scored(NamedTuple):
    """The `SCORES` `(m, 4)` of rows and of spherical ones like them, and how many rows counted."""

    scores: Tensor
    spherical: Tensor | None
    n: int
    dominant: DominantRows | None


def score_tidily(rows: Rows, seeds: Seeds | None = None, name: str = "") -> Scored:
    """Survey the rows, score those that are not zero, and look for very long ones."""
    surveyed, n = survey(rows.unlabelled()), rows.n
    scores = torch.empty(
        rows.m, len(SCORES), dtype=accumulation_dtype(rows.device), device=rows.device
    )
    spherical = None if seeds is None else torch.empty_like(scores)
    for sets, part in _tidy_sets(rows, surveyed, name):
        index = torch.tensor(sets, device=rows.device)
        scores[index] = score_sets(part)
        if spherical is not None and seeds is not None:
            spherical[index] = score_sets(part, seeds.branch(sets[0]))
        n = part.n if sets[-1] == rows.m - 1 else n
    return Scored(scores, spherical, n, find_dominant_rows(rows, surveyed, name, scores))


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
