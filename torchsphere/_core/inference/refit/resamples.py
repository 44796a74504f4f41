"""The rotation test about a fitted center or shape.

Testing about an estimate as if it were known gets the level wrong in both directions. So each
resample draws directions anew at the fitted radii and repeats the whole fit. Only directions are
scored, since the fitted radii are not quite the true ones.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.distributed import Ranks
from ...base.numerics import norm, unit_rows, widen
from ...base.progress import Advance
from ...base.seeds import Seeds
from ...base.workspace import fitting, panel_rows
from ...data.standardise import Model
from ...kernel.harmonics import PARTS, zonal_sums
from ...kernel.symmetries import gaussian_like, with_radii
from ..pvalue import FINER, Statistic

_TIE = 1e-4  # of a null standard deviation


def refit_test(
    residuals: Tensor,
    model: Model,
    kernels: Sequence[str],
    count: int,
    ranks: Ranks,
    seeds: Seeds,
    advance: Advance,
) -> tuple[Statistic, Tensor]:
    """The statistic of residuals `(m, n, d)` in the working type, and `count` resamples of it."""
    m, n, d = residuals.shape
    r = norm(residuals)
    # Tyler's estimator sees directions only, so without a center to fit the radii do not matter.
    r = r if model.center else r.sign()
    sums = widen(r.new_zeros(m * count, len(kernels)))
    step = fitting(max(4 * n * d, 2 * panel_rows(n, 1, r.device) ** 2), r.device)
    for job, start in enumerate(range(0, m * count, step)):
        sets = torch.arange(start, min(start + step, m * count), device=r.device) // count
        if ranks.owns(job):
            generator = seeds.generator("refits", r.device, job)
            x = with_radii(r[sets], gaussian_like(residuals[:1].expand(len(sets), n, d), generator))
            sums[start : start + step] = _kernel_sums(model.residuals(x), kernels)
        advance(len(sets) / (m * count))

    # The observed value is one among the resamples, so that they stay exchangeable.
    sums = torch.cat(
        [_kernel_sums(residuals, kernels)[:, None], ranks.sum(sums).view(m, count, -1)], 1
    ).mT
    deviation, mean = torch.std_mean(sums, -1)
    tolerance = _TIE * deviation + torch.finfo(r.dtype).eps * mean.abs()
    sums = sums - mean[..., None]
    parts = tuple(name if name in PARTS else FINER for name in kernels)
    statistic = Statistic(sums[..., 0], deviation, tolerance, parts, r.dtype)
    return statistic, statistic.null(sums[..., 1:])


def _kernel_sums(x: Tensor, kernels: Sequence[str]) -> Tensor:
    u = unit_rows(x)
    sums = zonal_sums(u)
    return torch.stack([sums[k] if k in sums else PARTS[k].pair_sum(u) for k in kernels], -1)
