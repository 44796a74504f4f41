"""The swap test of groups, which divides each resample by its own standard deviation.

That nearly keeps the level where each row is spherical but a group is not invariant, so that its
terms vary more than its twin's.
"""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ..._base.numerics import widen
from ..._base.progress import Advance
from ..._base.seeds import Seeds
from ..._data.sample import Sample
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.parts import Part
from ..pvalue import Outcome, Statistic
from ..routes.route import Route
from .forms import Forms
from .group_fold import fold_groups
from .resamples import resample, weight_of
from .walsh import Swaps

_LEAST_VARIANCE = 0.01  # of a resample, as a share of the mean


def group_swap_test(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    fold, cross = fold_groups(sample, bandwidths, route, seeds, advance)
    # Without a linear term, no swap changes the variance.
    studentise = (
        None if cross is None else functools.partial(_studentise, fold.matrix[:, :, 0], cross)
    )
    sigma, weight = bandwidths.sigma, weight_of(sample, route)
    return resample(fold, sample.n, sample.rows.d, sigma, weight, route, seeds, studentise)


def _studentise(
    g: Tensor, cross: Tensor, forms: Forms, sums: Tensor, swaps: Swaps, parts: tuple[Part, ...]
) -> Statistic:
    """Divide the `sums` in place by each swap's own deviation, relative to the usual one."""
    usual, shares = _variance_forms(g, cross)
    sums *= swaps.evaluate(shares).rsqrt_()
    statistic = forms.statistic(widen(sums[..., 0].clone()), parts)
    deviation = usual / (forms.unit * shares.unit.sqrt())
    return replace(statistic, deviation=deviation.masked_fill(statistic.fixed, 0))


def _variance_forms(g: Tensor, cross: Tensor) -> tuple[Tensor, Forms]:
    """2 Σ T_gh(s)², from G and L: the root of its mean over all swaps, and its share of that."""
    g.diagonal(dim1=-2, dim2=-1).zero_()
    largest = g.abs().maximum(cross.abs()).amax((-2, -1), keepdim=True)
    g, cross = (x / largest.where(largest > 0, 1) for x in (g, cross))
    mean = (g.square() + 2 * cross.square()).sum((-2, -1)).clamp(min=1)
    scaled = cross * (2 * (1 - _LEAST_VARIANCE) / mean[..., None, None])
    share = Forms.of(
        (scaled * cross.mT)[:, :, None], 2 * (scaled * g).sum(-2), torch.ones_like(mean)
    )
    return widen(largest.flatten(1)) * (2 * mean).sqrt(), share
