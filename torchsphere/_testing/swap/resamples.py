"""The swap test: fold the pairs, and rank the observed signs among others."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._base.numerics import widen
from ..._base.progress import Advance
from ..._base.seeds import Seeds
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.parts import Part
from ..._pairs.tiles import count_panels
from ..pvalue import Outcome, Statistic, significance_of
from ..routes.route import Route
from .fold import Fold, with_twins
from .forms import Forms, omnibus_forms, zeta_forms
from .walsh import Swaps

# From the forms, their values at all swaps, which it may change, the swaps and the parts.
Standardise = Callable[[Forms, Tensor, Swaps, tuple[Part, ...]], Statistic]


def swap_test(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    """Test the data sets of `sample`."""
    rows = sample.rows
    fold = Fold.empty(bandwidths.sigma, rows.d, route, rows.dtype)
    for chunk, twins in with_twins(sample, bandwidths.unit, route, seeds):
        fold.add(chunk, twins, bandwidths, route, advance)
    one_tile = count_panels(route.block, 2, rows.device) == 1
    fold = replace(fold.map(rows.ranks.sum), symmetric=one_tile)
    return resample(
        fold, sample.n, rows.d, bandwidths.sigma, weight_of(sample, route), route, seeds
    )


def weight_of(sample: Sample, route: Route) -> float:
    """The symmetry's factor on ζ̂ is for its own twins, and not for the caller's."""
    return route.options.symmetry.weight if sample.augmented is None else 1.0


def resample(
    fold: Fold,
    n: int,
    d: int,
    sigma: Tensor,
    weight: float,
    route: Route,
    seeds: Seeds,
    standardise: Standardise | None = None,
) -> Outcome:
    """Rank the observed signs, all +1, among random ones, or among all if they are few."""
    k = sigma.shape[1]
    forms, observed = zeta_forms(fold, n, k, weight)
    statistic, error = forms.statistic(observed), u_statistic.standard_error(fold.sums[:, :k])
    estimate = statistic.estimate(error if weight == 1 else weight * error, sigma)
    parts = route.sources(d).all if route.omnibus else ()
    forms = omnibus_forms(fold, n, d, parts) if parts else forms
    swaps = Swaps.of(forms, route.n_resamples, seeds)
    pieces = list[Tensor]()
    for piece in swaps.pieces(forms):
        sums, found = piece.evaluate(forms), statistic
        if standardise is not None:
            found = standardise(forms, sums, piece, parts)
        elif parts and not pieces:
            found = forms.statistic(widen(sums[..., 0].clone()), parts, route.weighs_norms)
        statistic = statistic if pieces else found  # the first piece has the observed signs
        pieces.append(statistic.combined(sums))
    null = pieces.pop() if len(pieces) == 1 else torch.cat(pieces, -1)
    pieces.clear()
    # Swap number 0 is the observed one, and rounding must not break a tie with it.
    value = null[:, :1].clone() if parts else statistic.value
    null = torch.where((null - null[:, :1]).abs_() <= statistic.slack, value, null)
    if swaps.chosen is not None:
        null = null.index_select(1, swaps.chosen)
    significance = significance_of(
        value[:, 0], null, statistic.by_name(), exhaustive=swaps.chosen is None
    )
    return Outcome(estimate, significance)
