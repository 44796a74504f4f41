"""The release check behind `--fail-if-worse`: has a later sample lost isotropy, or rows?"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from scipy import special
from torch import Tensor

from .._base.seeds import Seeds
from .._base.warning import silence
from .._data.bundles import random_places
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.survey import survey
from .compare import compare
from .comparison import COMPARED, Comparison
from .overlap import knn_overlap

FALSE_ALARMS = 0.05
_ROUNDING = 1e-6
_SAME_INPUTS, _QUERIES = 0.25, 200  # the share of the neighbours, beyond chance


def failures(
    comparison: Comparison, samples: Sequence[Rows], tolerance: float, seed: int
) -> list[str]:
    """In words, each way in which a later one of the compared samples is worse than the first.

    All the checks of scores together raise a false alarm with a chance of about `FALSE_ALARMS`.
    """
    (first, *later), reasons = comparison.names, []
    each = FALSE_ALARMS / (3 * len(later))
    for i, name in enumerate(later, 1):
        (zeros, _), (zeros_before, _) = (comparison._zero_rows[j] for j in (i, 0))
        units, units_before = (
            _with_zero_rows(samples[j], comparison._zero_rows[j]) for j in (i, 0)
        )
        # Among the same inputs there is no chance to allow for, so any gain counts.
        if _gained_zero_rows(*units, *units_before, each) or (
            zeros > zeros_before and _of_the_same_inputs(samples[0], samples[i], seed)
        ):
            now, before = ("{:,} of {:,}".format(*comparison._zero_rows[j]) for j in (i, 0))
            reasons.append(f"{name} has more zero rows than {first}: {now} against {before}.")
        judged, j = comparison, i
        if samples[i].n_units != samples[0].n_units:
            judged, j = _at_equal_sizes(samples[0], samples[i], seed), 1
        ways = _lost_isotropy(judged, j, tolerance, 1 - 2 * each)
        reasons += [f"{name} is less isotropic than {first}: {how}." for how in ways]
    return reasons


def _with_zero_rows(rows: Rows, counts: tuple[int, int]) -> tuple[int, int]:
    """How many units have a zero row, and how many there are. For rows those are the `counts`."""
    if rows.groups is None:
        return counts
    return rows.only(survey(rows).zero[0].nonzero().T).n_units if counts[0] else 0, rows.n_units


def _gained_zero_rows(zeros: int, n: int, zeros_before: int, n_before: int, chance: float) -> bool:
    """Whether the share of zero rows has grown by more than chance explains."""
    return bool(special.bdtrc(zeros - 1, zeros + zeros_before, n / (n + n_before)) < chance)


def _of_the_same_inputs(first: Rows, later: Rows, seed: int) -> bool:
    """Whether the rows keep their neighbours, as they would not in an independent sample."""
    with silence(), contextlib.suppress(ValueError):  # other sizes, or too few distinct rows
        overlap = knn_overlap(first, later, max_queries=_QUERIES, generator=seed)
        return overlap.value > overlap.chance + _SAME_INPUTS * (1 - overlap.chance)
    return False


def _at_equal_sizes(first: Rows, later: Rows, seed: int) -> Comparison:
    """A score's estimate is skewed by an amount that depends on n. At one n, that cancels."""
    n, seeds = min(first.n_units, later.n_units), Seeds.of(seed).branch("equal sizes")
    first, later = (x.only(_some_units(x, n, seeds)) for x in (first, later))
    with silence():
        return compare({"first": first, "later": later}, generator=seed)


def _some_units(rows: Rows, count: int, seeds: Seeds) -> Tensor:
    if rows.groups is None:
        return permutations(1, rows.n, seeds, rows.device)[:, :count]
    return torch.from_numpy(random_places(rows.groups, seeds) < count).nonzero().T.to(rows.device)


def _lost_isotropy(comparison: Comparison, i: int, tolerance: float, level: float) -> Iterator[str]:
    def values(score: str) -> list[str]:
        return [f"{float(comparison.scores[score][j]):.3g}" for j in (i, 0)]

    for score in ("zeta", "mean_cosine"):
        if comparison._contrast(score, i, 0, level)[1] > tolerance + _ROUNDING:
            yield f"{COMPARED[score]} {' against '.join(values(score))}"
    d = comparison.d
    share = (1 - tolerance - _ROUNDING) * d[i] / d[0]
    if comparison._contrast("effective_dimension", i, 0, level, share)[2] < 0:
        later, first = values("effective_dimension")
        yield f"effective dimension {later} of {d[i]} against {first} of {d[0]}"
