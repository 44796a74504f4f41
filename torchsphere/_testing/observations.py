"""From checked options and raw rows to the observations and kernels that get compared."""

from dataclasses import replace

import torch
from torch import Tensor

from .._data.rows import Rows
from .._data.sample import Sample
from .._gradient.learned_bandwidth import fit_bandwidth
from .._kernels.bandwidth import BandwidthSet, choose_bandwidths, follow_data, needs_expm1
from .._kernels.norm_scores import NormScores
from .doubts.options import warn_if_blind
from .inputs import Inputs
from .routes.route import Route


def observations(inputs: Inputs, route: Route) -> tuple[Sample, BandwidthSet]:
    """Center the rows and choose the bandwidths."""
    # Random blocks keep the estimate unbiased however the rows are sorted.
    rows, options = inputs.rows, route.options
    shuffle = options.learned or route.block < route.n
    sample = inputs.units.sample(rows, options.center, inputs.seeds, shuffle=shuffle)
    sample = replace(
        sample, augmented=inputs.augmented, unit=options.symmetry.unit, lengths=inputs.lengths
    )
    if options.learned:
        held_out, sample = inputs.units.hold_out(sample, options, inputs.seeds)
        used = held_out.read(slice(0, held_out.n), torch.clone)
        sigma = fit_bandwidth(used, rows.dtype, options.kernel, groups=held_out.units)
        sigma, r = rows.ranks.first(sigma[:, None]), sample.radii()
        bandwidths = BandwidthSet.of(options.kernel, sigma, needs_expm1(r[:, None], sigma))
    else:
        bandwidths = kernels_for(r := sample.radii(), rows, route, sample.n)
    if any(part.norm_slope for part in route.parts):
        norms = NormScores.of((r / bandwidths.unit[:, None]).to(rows.dtype))
        bandwidths = replace(bandwidths, norm_scores=norms.scores)
    return sample, bandwidths


def kernels_for(r: Tensor, rows: Rows, route: Route, n: int) -> BandwidthSet:
    """The bandwidths for radii `r`, with a warning if they are blind to `n` observations."""
    options = route.options
    bandwidths = choose_bandwidths(options.kernel, options.bandwidth, r, rows.d)
    if not follow_data(options.bandwidth):
        warn_if_blind(bandwidths, r, rows.d, n * (min(route.block, n) - 1) / 2, rows.dtype)
    return bandwidths
