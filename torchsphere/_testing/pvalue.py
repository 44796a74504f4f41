"""From resampled sums to a p-value, whichever method drew them.

`significance_of` stands for the last line of `swap_pvalue` in the dense code of docs/method.md.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.constants import constants
from .._base.numerics import widen
from .._kernels.parts import Part, meanings

SHARPNESS = 1.5  # β in the omnibus statistic, log Σ weight · exp(βz) / β


class Estimate(NamedTuple):
    """ζ̂ at each bandwidth, `(m, k)`, whatever the statistic."""

    zeta: Tensor
    zscore: Tensor
    standard_error: Tensor
    bandwidth: Tensor


class Significance(NamedTuple):
    """Where the observed statistic stands among the resamples, for m data sets.

    `span` is given if the rows were tested in their span. `added_steps` is how many steps of the
    p-value pay for a first look.
    """

    pvalue: Tensor
    statistic: Tensor
    null_distribution: Tensor
    n_resamples: Tensor
    parts: dict[str, Tensor]
    exhaustive: bool
    span: int | None = None
    added_steps: Tensor | None = None
    fitted_std: Tensor | None = None
    radial_variation: Tensor | None = None


class Outcome(NamedTuple):
    """What every method of testing returns."""

    estimate: Estimate
    significance: Significance


@dataclass(frozen=True)
class Statistic:
    """One observed sum for each of several kernels, `(m, kernels)`, and how they are combined.

    Attributes:
        deviation: each sum's null standard deviation, which resampling must leave unchanged.
        tolerance: how far rounding could move a sum. A resample this close is a tie.
        parts: the part that each kernel belongs to, or nothing if the sums are ζ̂.
        dtype: the type that results are given in.
        unit: what turns the sums into ζ̂, if they are scaled.
    """

    observed: Tensor
    deviation: Tensor
    tolerance: Tensor
    parts: tuple[Part, ...]
    dtype: torch.dtype
    unit: Tensor | float = 1.0

    @functools.cached_property
    def fixed(self) -> Tensor:
        """Which sums no resample changes."""
        return self.deviation <= self.tolerance

    @functools.cached_property
    def zscore(self) -> Tensor:
        """Each sum over its null standard deviation, or 0 where that is only rounding."""
        return (self.observed / self.deviation).masked_fill(self.fixed, 0).to(self.dtype)

    @functools.cached_property
    def value(self) -> Tensor:
        """`(m, 1)`."""
        return self.combined(self.observed[..., None].clone())

    @property
    def slack(self) -> Tensor:
        """How far rounding could move `value`."""
        if self._is_zeta:
            return (self.tolerance * self.unit).to(self.dtype)
        return (self.tolerance[..., None] / self._divisor).amax(1).to(self.dtype)

    def null(self, resampled: Tensor) -> Tensor:
        """The statistic for each resample `(m, kernels, B)`, with ties made exact."""
        slack = self.tolerance.masked_fill(self.fixed, math.inf) if self.parts else self.tolerance
        tied = (resampled - self.observed[..., None]).abs_() <= slack[..., None]
        return torch.where(tied.all(1), self.value, self.combined(resampled.clone()))

    def combined(self, sums: Tensor) -> Tensor:
        """ζ̂ for one bandwidth, or else a soft maximum of the z-scores. It overwrites `sums`."""
        if self._is_zeta:
            return (sums[:, 0] * self.unit).to(self.dtype)
        # `logsumexp`, but in place, and in base 2 because `exp2` is the faster.
        sharpness = (SHARPNESS if self.parts else 1) / math.log(2)
        torch.addcdiv(
            self._log_weights, sums, self._divisor.to(sums.dtype), value=sharpness, out=sums
        )
        largest = sums.amax(1, keepdim=True)
        total = sums.sub_(largest).exp2_().sum(1).log2_().add_(largest[:, 0]).div_(sharpness)
        return total.nan_to_num_(0).to(self.dtype)  # which is NaN if no part counts

    @property
    def _is_zeta(self) -> bool:
        return self.observed.shape[1] == 1 and not self.parts

    @functools.cached_property
    def _divisor(self) -> Tensor:
        return self.deviation.masked_fill(self.fixed, math.inf)[..., None]

    @functools.cached_property
    def _log_weights(self) -> Tensor:
        """A part that no resample changes must not count, not even as a z-score of 0."""
        weights = _log_weights(
            self.parts or (Part("zeta", "bandwidths"),), self.dtype, self.fixed.device
        )
        return weights.masked_fill(self.fixed[..., None], -math.inf) if self.parts else weights

    def by_name(self) -> dict[str, Tensor]:
        """The largest z-score under each name."""
        if not self.parts:
            return {}
        names, elsewhere = _by_name(self.parts, self.fixed.device)
        return dict(zip(names, (self.zscore[:, None] + elsewhere).amax(-1).unbind(-1), strict=True))

    def among(self, null: Tensor, stop_after: int | None) -> Significance:
        """Where the statistic stands in `null`."""
        return significance_of(self.value[:, 0], null, self.by_name(), stop_after=stop_after)

    def estimate(self, standard_error: Tensor, sigma: Tensor) -> Estimate:
        """The estimate, if these sums are ζ̂."""
        zeta, error, sigma = (
            t.to(self.dtype) for t in (self.observed * self.unit, standard_error, sigma)
        )
        return Estimate(zeta, self.zscore, error, sigma)


def significance_of(
    value: Tensor,
    null: Tensor,
    parts: dict[str, Tensor],
    *,
    exhaustive: bool = False,
    stop_after: int | None = None,
) -> Significance:
    """Rank `value` in `null`, which holds the observed one too if it is exhaustive."""
    reaches = null >= value[:, None]
    drawn = torch.full((len(null),), null.shape[-1], device=null.device)
    extra = 0 if exhaustive else 1
    reached, among = reaches.sum(-1) + extra, drawn + extra
    if stop_after is not None:  # Besag and Clifford (1991)
        hits = reaches.cumsum(-1)
        stopped = hits[:, -1] >= stop_after
        drawn = torch.where(stopped, (hits < stop_after).sum(-1) + 1, drawn)
        reached, among = reached.masked_fill(stopped, stop_after), drawn + ~stopped
        unused = torch.arange(null.shape[-1], device=null.device) >= drawn[:, None]
        null = null.masked_fill(unused, torch.nan)
    return Significance(widen(reached) / among, value, null, drawn, parts, exhaustive)


def resample_in_rounds(
    draw: Callable[[Tensor, int, int], Tensor],
    round_size: Callable[[int, Tensor], int],
    sets: int,
    total: int,
    stop_after: int,
    device: torch.device,
) -> None:
    """Draw up to `total` resamples, and drop each data set once `stop_after` reach its statistic.

    Args:
        draw: takes the numbers of the data sets that are left, how many resamples they have, and
            how many more to draw. It returns for all data sets how many have reached the statistic.
        round_size: takes the number drawn, and those counts for the data sets that are left.
    """
    active, done = torch.arange(sets, device=device), 0
    hits = torch.zeros_like(active)
    while done < total and len(active):
        count = min(total - done, round_size(done, hits[active]))
        hits = draw(active, done, count)
        active, done = active[hits[active] < stop_after], done + count


def joined(first: Tensor, second: Tensor) -> Tensor:
    """The omnibus statistic of the parts of two."""
    return torch.logaddexp(SHARPNESS * first, SHARPNESS * second) / SHARPNESS


@constants
def _log_weights(parts: tuple[Part, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([[math.log2(part.weight)] for part in parts], dtype=dtype, device=device)


@constants
def _by_name(parts: tuple[Part, ...], device: torch.device) -> tuple[list[str], Tensor]:
    """The names that occur, and for each −∞ at the parts that have another."""
    names = [name for name in meanings() if any(part.name == name for part in parts)]
    mask = [[0 if part.name == name else -math.inf for part in parts] for name in names]
    return names, torch.tensor(mask, dtype=torch.float32, device=device)
