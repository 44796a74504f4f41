"""From statistics to p-values and q-values, in one simulation that all data sets share."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.numerics import norm, widen
from .._base.progress import Advance
from .._base.workspace import chunk_size
from .._kernels.symmetries import gaussian_like
from .._testing.pvalue import resample_in_rounds
from .statistic import ScreenStatistic
from .sums import numbers_held, prefix_sums

_ENOUGH = 10  # simulated statistics that reach a long data set's, at which it stops


@dataclass(frozen=True)
class Null:
    """Simulated data sets of uniform directions. The first n rows of each serve the length n."""

    statistic: ScreenStatistic
    n_resamples: int
    generator: torch.Generator
    advance: Advance

    def pvalues(self, observed: Tensor, n: Tensor, *sets: Tensor) -> tuple[Tensor, Tensor]:
        """For statistics `(m,)` of `n` ≥ 2 directions each, and the largest simulated one of each.

        `sets` are the numbers of the usual data sets, and perhaps those of a few long ones.
        """
        p, largest = torch.empty_like(widen(observed)), torch.empty_like(observed)
        for numbers, ranked in zip(sets, (self._rank_all, self._rank_until_clear), strict=False):
            which = numbers.to(n.device)
            p[which], largest[which] = ranked(observed[which], n[which])
        return p, largest

    def _draws(self, count: int, lengths: Tensor) -> Iterator[Tensor]:
        """`count` simulated statistics for each of the lengths, a few at a time."""
        longest, d = int(lengths.max()), self.statistic.d
        step = chunk_size(numbers_held(longest, d, lengths.device), lengths.device)
        for start in range(0, count, step):
            like = lengths[:1].float().expand(min(step, count - start), longest, d)
            noise = gaussian_like(like, self.generator)
            sums = prefix_sums(noise.div_(norm(noise)[..., None])).index_select(-1, lengths - 1)
            yield self.statistic.combined(self.statistic.zscores(sums, lengths))

    def _rank_all(self, observed: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
        """One sorted list holds all observed statistics, so a simulated one takes one search."""
        lengths, kind = n.unique(return_inverse=True)
        kinds, total = torch.arange(len(lengths), device=n.device), self.n_resamples
        ordered, order = _keys(observed, kind).sort()
        landed = n.new_zeros(len(n) + 1)  # the simulated ones that reach so many observed ones
        largest = observed.new_full(lengths.shape, -torch.inf)
        for null in self._draws(total, lengths):
            places = torch.searchsorted(ordered, _keys(null, kinds).flatten(), right=True)
            landed.scatter_add_(0, places, torch.ones_like(places))
            torch.maximum(largest, null.amax(0), out=largest)
            self.advance(len(null) / total)
        # What landed beyond an observed statistic has reached it, or is of a greater length.
        beyond = len(lengths) * total - landed.cumsum(0)[:-1]
        reached = beyond[order.argsort()] - total * (len(lengths) - 1 - kind)
        return widen(reached + 1) / (total + 1), largest[kind]

    def _rank_until_clear(self, observed: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
        """Long data sets are slow to simulate, so each stops early, by Besag and Clifford."""
        hits, drawn, largest = torch.zeros_like(n), torch.zeros_like(n), observed - torch.inf

        def draw(active: Tensor, done: int, count: int) -> Tensor:
            for null in self._draws(count, n[active]):
                reaches = null >= observed[active]
                counts = hits[active] + reaches.cumsum(0)
                drawn[active] += (counts - reaches.long() < _ENOUGH).sum(0)
                hits[active], largest[active] = counts[-1], largest[active].maximum(null.amax(0))
            return hits

        def round_size(done: int, hits: Tensor) -> int:
            return max(2 * _ENOUGH, done // 4)

        resample_in_rounds(draw, round_size, len(n), self.n_resamples, _ENOUGH, n.device)
        stopped = hits >= _ENOUGH
        return widen((hits + 1).clamp(max=_ENOUGH)) / (drawn + ~stopped), largest


def _keys(values: Tensor, kind: Tensor) -> Tensor:
    """Integers in the order of the kind, and within it of the float32 value."""
    bits = values.contiguous().view(torch.int32).long()
    return bits.where(bits >= 0, -(2**31) - bits) + kind * 2**32


def qvalues(p: Tensor) -> Tensor:
    """Benjamini and Hochberg's: the least false discovery rate at which each is a discovery."""
    ordered, order = p.sort(descending=True)
    ranks = torch.arange(len(p), 0, -1, device=p.device)
    return (ordered * len(p) / ranks).cummin(0).values[order.argsort()]
