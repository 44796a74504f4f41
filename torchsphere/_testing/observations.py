"""From checked options and raw rows to the observations and kernels that get compared."""

from dataclasses import replace

import torch
from torch import Tensor

from .._data.norm_order import NormScores
from .._data.rows import Rows
from .._data.sample import Sample
from .._gradient.learned_bandwidth import fit_bandwidth
from .._kernels.bandwidth import KernelBank, choose_bank, follow_data, needs_expm1
from .doubts.options import warn_if_blind
from .inputs import Inputs
from .routes.route import Route


def observations(
    inputs: Inputs, route: Route, lengths: Tensor | None = None
) -> tuple[Sample, KernelBank]:
    """Center the rows, perhaps set their `lengths`, and choose the bandwidths."""
    # Random blocks keep the estimate unbiased however the rows are sorted.
    rows, options = inputs.rows, route.options
    shuffle = options.learned or route.block < route.n
    sample = inputs.units.sample(rows, options.center, inputs.seeds, shuffle=shuffle)
    sample = replace(
        sample, augmented=inputs.augmented, unit=options.symmetry.unit, lengths=lengths
    )
    if options.learned:
        held_out, sample = inputs.units.hold_out(sample, options, inputs.seeds)
        used = held_out.read(slice(0, held_out.n), torch.clone)
        sigma = fit_bandwidth(used, rows.dtype, options.kernel, groups=held_out.groups)
        sigma, r = rows.ranks.first(sigma[:, None]), sample.radii()
        bank = KernelBank.of(options.kernel, sigma, needs_expm1(r[:, None], sigma))
    else:
        bank = kernels_for(r := sample.radii(), rows, route, sample.n)
    if any(part.tilt for part in route.parts):
        bank = replace(bank, norm_scores=NormScores.of((r / bank.unit[:, None]).to(rows.dtype)))
    return sample, bank


def kernels_for(r: Tensor, rows: Rows, route: Route, n: int) -> KernelBank:
    """The bandwidths for radii `r`, with a warning if they are blind to `n` observations."""
    options = route.options
    bank = choose_bank(options.kernel, options.bandwidth, r, rows.d)
    if not follow_data(options.bandwidth):
        warn_if_blind(bank, r, rows.d, n * (min(route.block, n) - 1) / 2, rows.dtype)
    return bank
