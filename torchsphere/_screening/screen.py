"""Many small data sets of unequal sizes, at a false discovery rate."""

import math

import torch
from torch import Tensor

from .._base.checks import check_count, check_probability
from .._base.doubts import collecting
from .._base.limits import MAX_RESAMPLES, MAX_SCREENED_NUMBERS, MAX_SCREENED_ROWS
from .._base.precision import full_precision
from .._base.progress import progress_bar
from .._base.seeds import GeneratorLike, Seeds
from .._base.slowness import speed_of, warn_if_long
from .._base.text import some
from .._data.arrays import Data
from .._data.center import ESTIMATES, Center, CenterLike, center_for_each, parse_center
from .._data.groups import refuses_groups
from .._data.own_moments import find_fitted
from .._data.survey import is_discrete
from . import doubts
from .data_sets import DataSets
from .observed import Observed, observe
from .pvalues import Null, qvalues
from .result import Screen
from .statistic import ScreenStatistic, has_offset
from .sums import flops

_HANDFUL = 5  # clear faults, which the default resamples are enough to discover
_FEWEST_RESAMPLES = 1999


@refuses_groups("call symmetry_test(x, groups=labels) on each data set")
def symmetry_screen(
    x: Data,
    lengths: Data | None = None,
    *,
    fdr: float = 0.05,
    center: CenterLike = None,
    n_resamples: int | None = None,
    progress: bool = False,
    generator: GeneratorLike = None,
) -> Screen:
    """Find which of many small data sets are not spherically symmetric.

    All data sets are ranked in one simulated null distribution, so very small p-values are cheap.
    Each p-value is exact, for independent rows with any distribution of the norms. The statistic
    looks for an offset, a stretch, skew, corners, and norms that depend on the direction. Unlike
    `symmetry_test`, it does not see every asymmetry.

    Args:
        x: the data sets, as a list of `(nᵢ, d)`, a nested tensor, or `(m, n, d)`. Each may have up
            to 4,096 rows, and 2²⁴ numbers.
        lengths: for `(m, n, d)`, the number of real rows in each. Later rows may hold anything.
        fdr: the false discovery rate: the expected share of the discoveries that are symmetric.
        center: the center of symmetry. Zero rows are left out, whatever it is.

            - `None`: the origin.
            - a vector, or one for each data set, that is known and not estimated.
            - "differences": unknown. Random pairs of rows are subtracted, which is exact, but
              halves the rows and hides an offset or skew.
        n_resamples: the number of simulated data sets. `None` takes enough to discover five clear
            faults, m / (5 · fdr), and at least 1,999.
        progress: show a progress bar on a terminal.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        A `Screen`, with its tensors on the device of `x`.

    Raises:
        ValueError: if a real row holds NaN or infinity, or a data set is too large or has another
            dimension. The message names the data set.

    Warns:
        SymmetryWarning: at once if the call will be slow; if false discoveries could come from
            duplicates, from rows that were centered by their own mean, or from rows that follow
            each other, as the steps of a track do; or if a clear fault is missed for want of
            resamples.

    Examples:
        >>> classes = [torch.randn(n, 3) for n in range(20, 120)]
        >>> classes[70][:, 0] *= 4
        >>> screen = ts.symmetry_screen(classes, fdr=0.01, n_resamples=20_000)
        >>> bool(screen.rejected[70])
        True

    See Also:
        `plots.plot_screen` draws the p-values, and `symmetry_test` is for large data sets.
    """
    sets, fdr, seeds = DataSets.of(x, lengths), check_probability("fdr", fdr), Seeds.of(generator)
    m, point = len(sets), _center(center, sets)
    if n_resamples is None:
        n_resamples = min(MAX_RESAMPLES, max(_FEWEST_RESAMPLES, math.ceil(m / (_HANDFUL * fdr))))
    n_resamples = check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    differences = isinstance(point, str)
    _check_cost(sets, sets.longest // 2 if differences else sets.longest, n_resamples)

    with torch.no_grad(), full_precision(sets.device):
        seen = observe(sets, point, seeds.generator("order", sets.device))
        _require_finite(seen.first_bad_row)
        testable, n = seen.n >= 2, seen.n.clamp(min=2)
        statistic = ScreenStatistic(sets.d, max(2, sets.longest), sets.device, even=differences)
        zscores = statistic.zscores(seen.sums.T[:, None], n)
        observed = statistic.combined(zscores)[0]
        with progress_bar("screening", progress) as advance:
            null = Null(statistic, n_resamples, seeds.generator("null", sets.device), advance)
            p, largest = null.pvalues(observed, n, *sets.usual_and_long())

    parts = statistic.by_cause(zscores[:, 0].where(testable, 0))
    p, observed = p.where(testable, 1), observed.where(testable, 0)
    q, leans = qvalues(p), has_offset(seen.sums.T, n, sets.d)
    rejected = q <= fdr
    with collecting() as found:
        _check(seen, p, rejected, sets.d, differences)
        doubts.on_the_floor(observed, largest, rejected, n_resamples, fdr)
    notes = tuple(doubt.note for doubt in found)
    return Screen(p, q, rejected, parts, observed, seen.n, sets.d, fdr, n_resamples, notes, leans)


def _check(seen: Observed, pvalue: Tensor, rejected: Tensor, d: int, differences: bool) -> None:
    doubts.on_the_ranking(rejected)
    doubts.on_short_sets(seen.n)
    doubts.on_copies(seen.copies, seen.n, d)
    fitted = find_fitted(seen.moments, seen.rows.numpy(force=True), d)
    telling = rejected & ~is_discrete(seen.copies, seen.rows)
    doubts.on_own_moments(fitted, seen.n, telling, differences)
    doubts.on_dependence(seen.likeness, pvalue)
    doubts.on_order(seen.in_order & rejected)


def _center(center: CenterLike, sets: DataSets) -> Center:
    if isinstance(center, str) and center in ESTIMATES:
        raise ValueError(
            f"center={center!r} would be estimated from the rows under test, and the p-values "
            "would not be exact: use center='differences', or pass centers that are known "
            "exactly. A mean of other rows is not"
        )
    return center_for_each(parse_center(center), (len(sets), sets.d), sets.device)


def _check_cost(sets: DataSets, rows: int, n_resamples: int) -> None:
    if sets.longest > MAX_SCREENED_ROWS or sets.longest * sets.d > MAX_SCREENED_NUMBERS:
        raise ValueError(
            f"data set {int(sets.lengths.argmax())} has {sets.longest:,} rows in {sets.d:,} "
            f"dimensions, above the screen's limit of {MAX_SCREENED_ROWS:,} rows and "
            f"{MAX_SCREENED_NUMBERS:,} numbers: test it with symmetry_test, or use a sample of it"
        )
    work = (len(sets) + n_resamples) * flops(rows, sets.d)
    warn_if_long(
        f"the screen of data sets of up to {sets.longest:,} rows",
        work / speed_of(sets.device),
        "test the longest ones with symmetry_test, or ask for fewer resamples",
    )


def _require_finite(first_bad_row: Tensor) -> None:
    if faulty := (first_bad_row >= 0).nonzero()[:, 0].tolist():
        others = f", as do data sets {some(faulty[1:])}" * (len(faulty) > 1)
        raise ValueError(
            f"data set {faulty[0]} has NaN or infinity in row {int(first_bad_row[faulty[0]])} "
            f"(counting from 0){others}: remove such rows, or pass lengths if they are padding"
        )
