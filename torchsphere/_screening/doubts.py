"""What the reader of a screen must know. Every tensor here has an entry for each data set."""

import math

from torch import Tensor

from .._base.doubts import hint, not_exact
from .._base.text import some
from .._data.copies import UNLESS_DISCRETE
from .._data.own_moments import OwnMoments
from .._data.sequences import are_alike
from .._kernels.gegenbauer import harmonics


def _numbers(chosen: Tensor) -> list[int]:
    return chosen.nonzero()[:, 0].tolist()


def on_the_ranking(rejected: Tensor) -> None:
    if rejected.sum() > 1:
        hint(
            "The list is in order of the evidence, which grows with the rows. For the size of a "
            "fault, use compare."
        )


def on_short_sets(n: Tensor) -> None:
    if short := _numbers(n < 2):
        hint(
            f"Too short to test, with fewer than 2 usable rows, so p = 1: data sets {some(short)}."
        )


def on_copies(copies: Tensor, n: Tensor, d: int) -> None:
    """Each duplicate raises the z-score of degree 4 by about √(2 N₄) / n."""
    if affected := _numbers((copies * math.sqrt(2 * harmonics(4, d)) > n / 2) & (n >= 2)):
        not_exact(
            "duplicate rows are not independent, and can cause false discoveries in "
            f"{len(affected):,} data sets ({some(affected)}). {UNLESS_DISCRETE}",
            f"Unless the data are discrete, duplicate rows make {len(affected):,} of the p-values "
            f"inexact: {some(affected)}.",
        )


def on_own_moments(found: OwnMoments, n: Tensor, telling: Tensor, differences: bool) -> None:
    """Small whole numbers can add up to zero by chance, so a few count only if `telling`."""
    rescaled = found.standardised | found.whitened
    fitted = telling.new_tensor(rescaled | (found.centered & (not differences))) & (n >= 2)
    if not ((fitted & telling).any() or 2 * fitted.sum() > (n >= 2).sum().clamp(min=2)):
        return
    done = "scaled by their own variances" if rescaled.any() else "centered by their own mean"
    fact = f"rows of {int(fitted.sum()):,} data sets were {done}, so their p-values are not exact"
    fix = "pass the raw rows, with center='differences'"
    not_exact(f"the {fact}, and discoveries may be false: {fix}", f"The {fact}.")


def on_dependence(likeness: Tensor, pvalue: Tensor) -> None:
    """Sorted rows have neighbours that are alike too. But their p-values are not too small."""
    if not are_alike(likeness.sum(0), 5, 0.03):
        return
    alike = are_alike(likeness, 1.5)
    count, small = int(alike.sum()), int((pvalue[alike] < 0.25).sum())
    if small > max(0.4 * count, 0.25 * count + 1.3 * math.sqrt(count)):
        fact = "rows that follow each other are alike, so they do not seem to be independent"
        not_exact(
            f"{fact}, and many discoveries may be false. Keep only rows that are far apart in "
            "time, or one of each group. If independent rows were merely sorted, shuffle them",
            f"The {fact}, and the p-values are too small.",
        )


def on_order(rejected_in_order: Tensor) -> None:
    """Steps that turn steadily look just like rows that were sorted by their angle."""
    if ordered := _numbers(rejected_in_order):
        hint(
            f"The rows of {len(ordered):,} discoveries are in order of an angle or a coordinate "
            f"({some(ordered)}).\n  Sorting does no harm. If they depend on each other, as steps "
            "that turn steadily do, these may be false."
        )


def on_the_floor(
    statistic: Tensor, largest_simulated: Tensor, rejected: Tensor, n_resamples: int, fdr: float
) -> None:
    """A symmetric data set can have the smallest p-value by chance, but not such a statistic."""
    m, floor = len(statistic), 1 / (n_resamples + 1)
    clear = statistic > (2 * largest_simulated).clamp(min=math.log(m / fdr) + 2)
    if (missed := _numbers(clear & ~rejected)) or floor > fdr:
        enough = math.ceil(m / (max(1, len(missed)) * fdr))
        what = f"the discovery of data sets {some(missed)}" if missed else "any discovery"
        fact = f"smallest possible p-value, {floor:.2g}, prevents {what}: use n_resamples={enough}"
        not_exact(f"the {fact} or more", f"The {fact} or more.")
