"""From statistics to p-values and q-values, in one simulation that all data sets share."""

import torch
from torch import Tensor

from ..base.numerics import norm, widen
from ..base.progress import Advance
from ..base.workspace import chunk_size
from ..kernel.symmetries import gaussian_like
from .statistic import Statistic
from .sums import numbers_held, prefix_sums


def pvalues(
    observed: Tensor,
    n: Tensor,
    d: int,
    n_resamples: int,
    generator: torch.Generator,
    advance: Advance,
) -> tuple[Tensor, Tensor]:
    """For statistics `(m,)` of `n` ≥ 2 directions each, and the largest simulated one of each n.

    The first n rows of a simulated data set serve the length n. One sorted list holds the observed
    statistics of all lengths, so each simulated one takes a binary search however many there are.
    """
    lengths, group = n.unique(return_inverse=True)
    longest, groups = int(lengths[-1]), torch.arange(len(lengths), device=n.device)
    statistic = Statistic(lengths, d, longest)
    ordered, order = _keys(observed, group).sort()
    landed = n.new_zeros(len(n) + 1)  # the simulated statistics that reach so many observed ones
    largest = observed.new_full(lengths.shape, -torch.inf)

    step = chunk_size(numbers_held(longest, d, n.device), n.device)
    for start in range(0, n_resamples, step):
        count = min(step, n_resamples - start)
        noise = gaussian_like(observed[:1].expand(count, longest, d), generator)
        sums = prefix_sums(noise.div_(norm(noise)[..., None])).index_select(-1, lengths - 1)
        null = statistic.combined(statistic.zscores(sums))
        places = torch.searchsorted(ordered, _keys(null, groups).flatten(), right=True)
        landed.scatter_add_(0, places, torch.ones_like(places))
        torch.maximum(largest, null.amax(0), out=largest)
        advance(count / n_resamples)

    # What landed beyond an observed statistic has reached it, or is of a greater length.
    beyond = len(lengths) * n_resamples - landed.cumsum(0)[:-1]
    reached = beyond[order.argsort()] - n_resamples * (len(lengths) - 1 - group)
    return widen(reached + 1) / (n_resamples + 1), largest[group]


def _keys(values: Tensor, group: Tensor) -> Tensor:
    """Integers in the order of the group, and within it of the float32 value."""
    bits = values.contiguous().view(torch.int32).long()
    return bits.where(bits >= 0, -(2**31) - bits) + group * 2**32


def qvalues(p: Tensor) -> Tensor:
    """Benjamini and Hochberg's: the least false discovery rate at which each is a discovery."""
    ordered, order = p.sort(descending=True)
    ranks = torch.arange(len(p), 0, -1, device=p.device)
    return (ordered * len(p) / ranks).cummin(0).values[order.argsort()]
