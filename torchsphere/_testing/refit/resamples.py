"""The rotation test about a fitted center or shape.

Testing about an estimate as if it were known gets the level wrong in both directions. So each
resample draws directions anew at the fitted radii and repeats the whole fit. Only directions are
scored, since the fitted radii are not quite the true ones.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import norm, unit_rows, widen
from ..._base.progress import Advance, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size, panel_rows
from ..._data.standardise import Model
from ..._kernels.parts import Part
from ..._kernels.symmetries import gaussian_like, with_radii
from ..._pairs.totals import cosine_kernel_sums
from ..pvalue import Significance, Statistic, resample_in_rounds
from ..rotation.parts import part_sums
from ..routes.route import Route

_FIRST_ROUND = 32  # enough to standardise by
_TIE = 1e-4  # of a null standard deviation


def refit_test(
    residuals: Tensor,
    model: Model,
    kernels: Sequence[Part],
    route: Route,
    ranks: Ranks,
    seeds: Seeds,
    advance: Advance,
    join: Callable[[Statistic, Tensor], Significance] | None = None,
) -> Significance:
    """Rank residuals `(m, n, d)` in the working type. `join` may rank other parts with them.

    Resamples come in rounds, until `route.stop_after` of them have reached a data set's statistic.
    """
    m, total, enough = len(residuals), route.n_resamples, route.stop_after or route.n_resamples + 1
    observed = ranks.first(_kernel_sums(residuals, kernels))
    sums = observed.new_full((m, len(kernels), 1 + total), torch.nan)
    sums[..., 0] = observed
    r = norm(residuals)
    # Tyler's estimator sees directions only, so without a center to fit the radii do not matter.
    r = r if model.center else r.sign()
    d, significance = residuals.shape[2], None

    def draw(active: Tensor, done: int, count: int) -> Tensor:
        nonlocal significance
        report = share_of(advance, count / total)
        drawn = _redraw(r[active], d, model, kernels, count, ranks, seeds.branch(done), report)
        sums[active, :, 1 + done : 1 + done + count] = drawn
        statistic, null = _standardised(sums, kernels, r.dtype)
        significance = join(statistic, null) if join else statistic.among(null, stop_after=enough)
        return ranks.first(
            (significance.null_distribution >= significance.statistic[:, None]).sum(-1)
        )

    def round_size(done: int, hits: Tensor) -> int:
        """About as many as the data set that is nearest to stopping still needs."""
        if not done:
            return max(enough, _FIRST_ROUND)
        most = int(hits.max())
        return min(2 * done, max(_FIRST_ROUND // 2, (enough - most) * done // (most + 1)))

    resample_in_rounds(draw, round_size, m, total, enough, r.device)
    assert significance is not None
    return significance


def _redraw(
    r: Tensor,
    d: int,
    model: Model,
    kernels: Sequence[Part],
    count: int,
    ranks: Ranks,
    seeds: Seeds,
    advance: Advance,
) -> Tensor:
    """The kernels' sums `(m, kernels, count)` for fresh directions at the radii, fitted again."""
    m, n = r.shape
    sums = widen(r.new_zeros(m * count, len(kernels)))
    step = chunk_size(max(4 * n * d, 2 * panel_rows(n, 1, r.device) ** 2), r.device)
    for job, start in enumerate(range(0, m * count, step)):
        sets = torch.arange(start, min(start + step, m * count), device=r.device) // count
        if ranks.owns(job):
            generator = seeds.generator("refits", r.device, job)
            x = with_radii(r[sets], gaussian_like(r[sets, :, None].expand(-1, -1, d), generator))
            sums[start : start + step] = _kernel_sums(model.residuals(x), kernels)
        advance(len(sets) / (m * count))
    return ranks.sum(sums).view(m, count, -1).mT


def _standardised(
    sums: Tensor, kernels: Sequence[Part], dtype: torch.dtype
) -> tuple[Statistic, Tensor]:
    """The statistic and its resamples, of which those that are NaN have not been drawn.

    The observed sums, which come first, count among the others, so that all stay exchangeable.
    """
    drawn = ~sums[:, :1].isnan()
    count = drawn.sum(-1)
    mean = sums.nan_to_num(0).sum(-1) / count
    sums = (sums - mean[..., None]).nan_to_num(0)
    deviation = norm(sums) / (count - 1).to(sums.dtype).sqrt()
    tolerance = _TIE * deviation + torch.finfo(dtype).eps * mean.abs()
    statistic = Statistic(sums[..., 0], deviation, tolerance, tuple(kernels), dtype)
    return statistic, statistic.null(sums[..., 1:]).where(drawn[:, 0, 1:], torch.nan)


def _kernel_sums(x: Tensor, kernels: Sequence[Part]) -> Tensor:
    u = unit_rows(x)
    sums = cosine_kernel_sums(u)
    known = {kernel: sums[:, i] for i, kernel in enumerate(("narrow", 1, 2, 3, 4))}
    return torch.stack(
        [
            known[part.kernel]
            if part.kernel in known
            else part_sums(u[:, None], norm(u), None, [part])[:, 0, 0]
            for part in kernels
        ],
        -1,
    )
