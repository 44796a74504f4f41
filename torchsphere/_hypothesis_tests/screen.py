"""Many small data sets of unequal sizes, at a false discovery rate."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core.base.checks import check_count, check_probability, some, warn
from .._core.base.limits import MAX_NUMBER, MAX_RESAMPLES, MAX_SCREENED_NUMBERS, MAX_SCREENED_ROWS
from .._core.base.numerics import full_precision
from .._core.base.progress import progress_bar
from .._core.base.seeds import GeneratorLike, Seeds
from .._core.base.workspace import chunk_size
from .._core.data.arrays import Data
from .._core.data.center import ESTIMATES, Center, CenterLike, center_for_each, parse_center
from .._core.inference.cost import ACCELERATION
from .._core.inference.warnings import warn_if_long
from .._core.screening.data_sets import DataSets, directions_by_norm
from .._core.screening.ranking import pvalues, qvalues
from .._core.screening.result import Screen
from .._core.screening.statistic import Statistic
from .._core.screening.sums import SUMS, flops, harmonics, numbers_held, prefix_sums

_HANDFUL = 5  # clear faults, which the default resamples are enough to discover
_FEWEST_RESAMPLES = 1999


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
        center: the center of symmetry.

            - `None`: the origin. Zero rows have no direction, and are left out.
            - a vector, or one for each data set.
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
        SymmetryWarning: at once if the call will be slow; if duplicate rows could cause false
            discoveries; or if a clear fault is missed for want of resamples.

    Examples:
        >>> tracks = [torch.randn(n, 3) for n in range(20, 120)]
        >>> tracks[70][:, 0] *= 4
        >>> screen = ts.symmetry_screen(tracks, fdr=0.01, n_resamples=20_000)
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
    _check_cost(sets, sets.longest // 2 if isinstance(point, str) else sets.longest, n_resamples)

    with torch.no_grad(), full_precision(sets.device):
        sums, n, copies = _observe(sets, point, seeds.generator("order", sets.device))
        testable, at_least_two = n >= 2, n.clamp(min=2)
        statistic = Statistic(at_least_two, sets.d, max(2, sets.longest))
        zscores = statistic.zscores(sums[:, None])
        observed = statistic.combined(zscores)[0]
        with progress_bar("screening", progress) as advance:
            null = seeds.generator("null", sets.device)
            p, largest = pvalues(observed, at_least_two, sets.d, n_resamples, null, advance)
    parts = statistic.by_cause(zscores[:, 0].where(testable, 0))
    p, observed = p.where(testable, 1), observed.where(testable, 0)
    q = qvalues(p)
    screen = Screen(p, q, q <= fdr, parts, observed, n, sets.d, fdr, n_resamples)
    notes = (_on_short_sets(screen), _on_copies(screen, copies), _on_the_floor(screen, largest))
    return replace(screen, _notes=tuple(filter(None, notes)))


def _center(center: CenterLike, sets: DataSets) -> Center:
    if isinstance(center, str) and center in ESTIMATES:
        raise ValueError(
            f"center={center!r} would be estimated from the rows under test, and the p-values "
            "would not be exact: use center='differences', or pass the centers"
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
        work / (1 if sets.device.type == "cpu" else ACCELERATION),
        "test the longest ones with symmetry_test, or ask for fewer resamples",
    )


def _observe(
    sets: DataSets, center: Center, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """For each data set: its `SUMS`, the number of its directions, and its duplicate rows."""
    m, device, longest = len(sets), sets.device, max(2, sets.longest)
    sums = torch.empty(len(SUMS), m, dtype=torch.float32, device=device)
    n, copies, first_bad_row = torch.empty(3, m, dtype=torch.long, device=device)
    step = chunk_size(numbers_held(longest, sets.d, device) + 8 * longest * sets.d, device)
    for which in (slice(start, start + step) for start in range(0, m, step)):
        x, real = sets.padded(which)
        bad = ~(x.abs().amax(-1) <= min(MAX_NUMBER, torch.finfo(x.dtype).max))
        first_bad_row[which] = bad.byte().argmax(1).where(bad.any(1), -1)
        point = center[which] if isinstance(center, Tensor) else center
        u, n[which], copies[which] = directions_by_norm(x, real, point, generator)
        last = (n[which] - 1).clamp(min=0)
        sums[:, which] = prefix_sums(u).take_along_dim(last[None, :, None], -1)[..., 0]
    if faulty := (first_bad_row >= 0).nonzero()[:, 0].tolist():
        others = f", as do data sets {some(faulty[1:])}" * (len(faulty) > 1)
        raise ValueError(
            f"data set {faulty[0]} has NaN or infinity in row {int(first_bad_row[faulty[0]])} "
            f"(counting from 0){others}: remove such rows, or pass lengths if they are padding"
        )
    return sums, n, copies


def _on_short_sets(screen: Screen) -> str:
    short = (screen.n < 2).nonzero()[:, 0].tolist()
    note = f"Too short to test, with fewer than 2 usable rows, so p = 1: data sets {some(short)}."
    return note if short else ""


def _on_copies(screen: Screen, copies: Tensor) -> str:
    """Each duplicate raises the z-score of degree 4 by about √(2 N₄) / n."""
    shifted = copies * math.sqrt(2 * harmonics(4, screen.d)) > screen.n.clamp(min=2) / 2
    if not (affected := (shifted & (screen.n >= 2)).nonzero()[:, 0].tolist()):
        return ""
    warn(
        f"duplicate rows are not independent, and can cause false discoveries in {len(affected):,} "
        f"data sets ({some(affected)}). Unless they are the fault that you look for, remove them "
        "with torch.unique(x, dim=0)"
    )
    return f"Duplicate rows make {len(affected):,} of the p-values inexact: {some(affected)}."


def _on_the_floor(screen: Screen, largest_simulated: Tensor) -> str:
    """A symmetric data set can have the smallest p-value by chance, but not such a statistic."""
    m, floor = len(screen.pvalue), 1 / (screen.n_resamples + 1)
    clear = screen.statistic > (2 * largest_simulated).clamp(min=math.log(m / screen.fdr) + 2)
    missed = (clear & ~screen.rejected).nonzero()[:, 0].tolist()
    if not missed and floor <= screen.fdr:
        return ""
    enough = math.ceil(m / (max(1, len(missed)) * screen.fdr))
    what = f"the discovery of data sets {some(missed)}" if missed else "any discovery"
    fact = f"smallest possible p-value, {floor:.2g}, prevents {what}: use n_resamples={enough}"
    warn(f"the {fact} or more")
    return f"The {fact} or more."
