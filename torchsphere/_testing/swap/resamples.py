"""The swap test: fold the pairs, and rank the observed signs among others."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.numerics import widen
from ..._base.progress import Advance
from ..._base.seeds import Seeds
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import KernelBank
from ..._kernels.parts import Part
from ..._kernels.tiles import count_tiles
from ..pvalue import Outcome, Statistic, rank
from ..routes.route import Route
from ..units.rows import ROWS, Units
from .fold import Fold
from .forms import Forms, omnibus_forms, variance_forms, zeta_forms
from .group_fold import fold_groups
from .kernels import Kernels
from .walsh import Swaps


def swap_test(
    sample: Sample,
    bank: KernelBank,
    route: Route,
    seeds: Seeds,
    advance: Advance,
    units: Units = ROWS,
) -> Outcome:
    """Test the data sets of `sample`."""
    rows = sample.rows
    if units.groups is None:
        fold = Fold.empty(bank.sigma, rows.d, route, units, rows.dtype)
        fold.add(sample, bank, route, units, seeds, advance)
        one_tile = count_tiles(route.block, 2, rows.device) == 1
        fold = replace(fold.map(rows.ranks.sum), symmetric=one_tile)
    else:
        fold = fold_groups(sample, bank, route, units, seeds, advance)
    weight = route.options.symmetry.weight if sample.augmented is None else 1.0
    return resample(fold, sample.n, rows.d, bank.sigma, weight, route, seeds)


def resample(
    fold: Fold, n: int, d: int, sigma: Tensor, weight: float, route: Route, seeds: Seeds
) -> Outcome:
    """Rank the observed signs, all +1, among random ones, or among all if they are few."""
    k = sigma.shape[1]
    forms, observed = zeta_forms(fold, n, k, weight)
    statistic, error = forms.statistic(observed), u_statistic.standard_error(fold.sums[:, :k])
    estimate = statistic.estimate(error if weight == 1 else weight * error, sigma)
    parts = Kernels.of(route, d).all if route.omnibus else ()
    forms = omnibus_forms(fold, n, d, parts) if parts else forms
    swaps = Swaps.of(forms, route.n_resamples, seeds)
    sums = swaps.evaluate(forms)
    if fold.cross is not None:
        statistic = _studentise(sums, forms, variance_forms(fold), swaps, parts)
    elif parts:
        statistic = forms.statistic(widen(sums[..., 0].clone()), parts, route.sharp)
    null = statistic.combined(sums)
    # Swap number 0 is the observed one, and rounding must not break a tie with it.
    value = null[:, :1].clone() if parts else statistic.value
    null = torch.where((null - null[:, :1]).abs_() <= statistic.slack, value, null)
    if swaps.chosen is not None:
        null = null.index_select(1, swaps.chosen)
    ranking = rank(value[:, 0], null, statistic.by_name(), exhaustive=swaps.chosen is None)
    return Outcome(estimate, ranking)


def _studentise(
    sums: Tensor,
    forms: Forms,
    variances: tuple[Tensor, Forms],
    swaps: Swaps,
    parts: tuple[Part, ...],
) -> Statistic:
    """Divide the `sums` in place by each swap's own deviation, relative to the usual one."""
    usual, shares = variances
    sums *= swaps.evaluate(shares).rsqrt_()
    statistic = forms.statistic(widen(sums[..., 0].clone()), parts)
    deviation = usual / (forms.unit * shares.unit.sqrt())
    return replace(statistic, deviation=deviation.masked_fill(statistic.fixed, 0))
