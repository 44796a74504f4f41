"""What the reader of a screen must know. Each check warns, and returns a note or nothing."""

import math

from torch import Tensor

from .._base.checks import some, warn
from .._data.neighbouring import are_alike
from .._data.own_moments import find_fitted
from .._data.survey import is_discrete
from .._kernels.gegenbauer import harmonics
from .._testing.doubts.copies import UNLESS_DISCRETE
from .observed import Observed
from .result import Screen


def _numbers(chosen: Tensor) -> list[int]:
    return chosen.nonzero()[:, 0].tolist()


def on_short_sets(screen: Screen) -> str:
    short = _numbers(screen.n < 2)
    note = f"Too short to test, with fewer than 2 usable rows, so p = 1: data sets {some(short)}."
    return note if short else ""


def on_copies(screen: Screen, seen: Observed) -> str:
    """Each duplicate raises the z-score of degree 4 by about √(2 N₄) / n."""
    shifted = seen.copies * math.sqrt(2 * harmonics(4, screen.d)) > screen.n.clamp(min=2) / 2
    if not (affected := _numbers(shifted & (screen.n >= 2))):
        return ""
    warn(
        f"duplicate rows are not independent, and can cause false discoveries in {len(affected):,} "
        f"data sets ({some(affected)}). {UNLESS_DISCRETE}"
    )
    return (
        f"Unless the data are discrete, duplicate rows make {len(affected):,} of the p-values "
        f"inexact: {some(affected)}."
    )


def on_own_moments(screen: Screen, seen: Observed, differences: bool) -> str:
    """Small whole numbers can add up to zero by chance, so a few such data sets do not count."""
    centered, *scaled = find_fitted(seen.moments, seen.rows.numpy(force=True), screen.d)
    rescaled = scaled[0] | scaled[1]
    fitted = screen.rejected.new_tensor(rescaled | (centered & (not differences))) & (screen.n >= 2)
    surely = fitted & screen.rejected & ~is_discrete(seen.copies, seen.rows)
    if not (surely.any() or 2 * fitted.sum() > (screen.n >= 2).sum().clamp(min=2)):
        return ""
    done = "scaled by their own variances" if rescaled.any() else "centered by their own mean"
    fact = f"rows of {int(fitted.sum()):,} data sets were {done}, so their p-values are not exact"
    warn(f"the {fact}, and discoveries may be false: pass the raw rows, with center='differences'")
    return f"The {fact}."


def on_dependence(screen: Screen, seen: Observed) -> str:
    """Sorted rows have neighbours that are alike too. But their p-values are not too small."""
    alike = are_alike(seen.likeness, 1.5)
    if not are_alike(seen.likeness.sum(0), 5, 0.03):
        return ""
    count, small = int(alike.sum()), int((screen.pvalue[alike] < 0.25).sum())
    if small <= max(0.4 * count, 0.25 * count + 1.3 * math.sqrt(count)):
        return ""
    fact = "rows that follow each other are alike, so they do not seem to be independent"
    warn(
        f"{fact}, and many discoveries may be false. Keep only rows that are far apart in time, or "
        "one of each group. If independent rows were merely sorted, shuffle them"
    )
    return f"The {fact}, and the p-values are too small."


def on_the_floor(screen: Screen, largest_simulated: Tensor) -> str:
    """A symmetric data set can have the smallest p-value by chance, but not such a statistic."""
    m, floor = len(screen.pvalue), 1 / (screen.n_resamples + 1)
    clear = screen.statistic > (2 * largest_simulated).clamp(min=math.log(m / screen.fdr) + 2)
    missed = _numbers(clear & ~screen.rejected)
    if not missed and floor <= screen.fdr:
        return ""
    enough = math.ceil(m / (max(1, len(missed)) * screen.fdr))
    what = f"the discovery of data sets {some(missed)}" if missed else "any discovery"
    fact = f"smallest possible p-value, {floor:.2g}, prevents {what}: use n_resamples={enough}"
    warn(f"the {fact} or more")
    return f"The {fact} or more."
