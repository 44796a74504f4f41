"""Each remedy is tried on the rows before it is advised, for one data set `(1, n, d)`."""

import math

import torch
from torch import Tensor

from .._base.lapack import eigh
from .._base.numerics import in_units_of, quantile_among, radii, unit_rows, widen
from .._base.seeds import Seeds
from .._data.arrays import Array
from .._data.groups import on_device
from .._data.rows import Rows
from .._data.sample import permutations
from .._gradient.estimators import analytic
from .._gradient.zscore import ZScore
from .._kernels.bandwidth import RULES
from .._kernels.kernels import Kernel
from .._kernels.parts import OFFSET, SPREAD, Part
from .._kernels.symmetries import gaussian_like
from .._testing.engine import retest
from .._testing.inputs import Inputs
from .._testing.options import Options

CLEAR = 4.0  # a part this many times its noise from zero is no accident
_TRIAL_ROWS = 1024
_ELLIPTICAL_ROWS, _ELLIPTICAL_RESAMPLES = 2048, 99
_GLANCE = (400, 24)  # rows and dimensions
_EVENED = 0.25  # the share of the distortion that whitening may leave


def zscore(part: Part, z: Tensor) -> Tensor:
    """That of a part of the omnibus statistic, `(m,)`."""
    n, d = z.shape[1:]
    return part.features.pair_sum(unit_rows(z)) / math.sqrt(2 * n * (n - 1) * part.variance(d))


def try_shifts(
    z: Tensor, groups: Array | None, kernel: Kernel, dragged: bool, seeds: Seeds
) -> dict[str, Tensor]:
    """ζ̂ before and after subtracting each coordinate's median, and whether that beats the mean.

    Long rows may have `dragged` the mean away from where most rows are.
    """
    some = permutations(1, z.shape[1], seeds, z.device)[0, :_TRIAL_ROWS]
    median = quantile_among(z.mT, torch.ones_like(z.mT, dtype=torch.bool)).mT
    trials = torch.cat([z[:, some] - shift for shift in (0, z.mean(1, keepdim=True), median)])
    scaled = in_units_of(RULES["median"](radii(trials), z.shape[2]), trials, z.dtype)
    apart = None
    if groups is not None:
        apart = (labels := on_device(groups, z)[some])[:, None] != labels
    before, by_mean, by_median = (
        analytic(scaled, kernel, None)
        if apart is None
        else ZScore(scaled, kernel, coarse=True, apart=apart).zeta()
    )
    leans, mean_leaves, median_leaves = zscore(OFFSET, trials)
    far_better = by_mean - by_median > (before / 4).clamp(min=2 / len(some))
    straightens = (median_leaves < leans / 2) & (median_leaves < mean_leaves - CLEAR)
    better = (far_better & (by_median < before / 2)) | (straightens & dragged)
    evidence = {"zeta_before": before, "zeta_by_median": by_median, "median_is_better": better}
    return {name: value[None] for name, value in evidence.items()}


def whitening_evens(z: Tensor) -> Tensor:
    """Whether the covariance of the rows evens out their directions."""
    x = widen(z)
    mean = x.mean(1, keepdim=True)
    variances, axes = eigh(((x - mean).mT @ (x - mean))[0])
    alive = variances > 1e-8 * variances.mean()
    if alive.sum() < 2:
        return alive[:1] & False
    inside = (z - mean.to(z.dtype)) @ axes[:, alive].to(z.dtype)
    whitened = inside * (variances[alive] / x.shape[1]).rsqrt().to(z.dtype)
    return zscore(SPREAD, whitened) < (_EVENED * zscore(SPREAD, inside)).clamp(min=CLEAR)


def not_elliptical(z: Tensor, seeds: Seeds, *, thorough: bool) -> Tensor:
    """Whether an elliptical test of each data set reaches its floor, which takes enough rows.

    It looks at a random projection of a few rows, and if `thorough` then at more of them in full.
    """
    n, d = z.shape[1:]
    options = Options.of(
        symmetry="elliptical", center="median", n_resamples=_ELLIPTICAL_RESAMPLES, stop_after=1
    )
    order = permutations(1, n, seeds, z.device)[0]
    directions = gaussian_like(
        z[0, :1].T.expand(-1, _GLANCE[1]), seeds.generator("glance", z.device)
    )
    trials = [(z @ directions if d > _GLANCE[1] else z, order[: _GLANCE[0]])]
    trials += [(z, order[: max(_ELLIPTICAL_ROWS, 3 * d)])] * thorough
    floor = 1.005 / (_ELLIPTICAL_RESAMPLES + 1)
    rejected = [
        any(retest(Inputs(Rows.of(x), None, options, seeds), i, some) < floor for x, some in trials)
        for i in range(len(z))
    ]
    return torch.tensor(rejected, device=z.device)
