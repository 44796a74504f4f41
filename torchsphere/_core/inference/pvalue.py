"""From resampled values of ζ̂ to a p-value, whichever method drew them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import widen


class Outcome(NamedTuple):
    """The fields of a result for a flat batch of data sets."""

    pvalue: Tensor
    statistic: Tensor
    null_distribution: Tensor
    n_resamples: Tensor
    zeta: Tensor
    zscore: Tensor
    standard_error: Tensor
    bandwidth: Tensor
    exhaustive: bool

    def agreed(self, ranks: Ranks) -> "Outcome":
        """The first rank's outcome, since unlike machines may round differently."""
        return Outcome._make(ranks.first(f) if isinstance(f, Tensor) else f for f in self)


@dataclass(frozen=True)
class Observed:
    """What was seen, `(m, k)` each, in the wide type.

    Attributes:
        deviation: ζ̂'s null standard deviation. Resampling must leave it unchanged.
        tolerance: how far rounding could move ζ̂. A resample this close is a tie.
        dtype: the type that results are given in.
    """

    zeta: Tensor
    deviation: Tensor
    tolerance: Tensor
    standard_error: Tensor
    sigma: Tensor
    dtype: torch.dtype

    def standardised(self, zeta: Tensor) -> Tensor:
        """Values `(m, k, B)` over the null standard deviation, or 0 where that is only rounding."""
        varies = self.deviation > self.tolerance
        return torch.where(varies[..., None], zeta / self.deviation[..., None], 0)

    def combined(self, zeta: Tensor) -> Tensor:
        """The statistic `(m, B)`: ζ̂, or for several bandwidths a soft maximum of z-scores."""
        score = zeta[:, 0] if zeta.shape[1] == 1 else self.standardised(zeta).logsumexp(1)
        return score.to(self.dtype)

    @property
    def statistic(self) -> Tensor:
        return self.combined(self.zeta[..., None])

    def null(self, resampled: Tensor) -> Tensor:
        """The statistic for each resample `(m, k, B)`, with ties made exact."""
        tied = (resampled - self.zeta[..., None]).abs() <= self.tolerance[..., None]
        return torch.where(tied.all(1), self.statistic, self.combined(resampled))

    def outcome(self, null: Tensor, *, exhaustive: bool, stop_after: int | None = None) -> Outcome:
        """Rank the statistic in `null`, which holds the observed one too if it is exhaustive."""
        statistic = self.statistic
        hits = (null >= statistic).cumsum(-1)
        drawn = torch.full_like(hits[:, -1], null.shape[-1])
        extra = 0 if exhaustive else 1
        reached, among = hits[:, -1] + extra, drawn + extra
        if stop_after is not None:  # Besag and Clifford (1991)
            stopped = hits[:, -1] >= stop_after
            drawn = torch.where(stopped, (hits < stop_after).sum(-1) + 1, drawn)
            reached, among = reached.masked_fill(stopped, stop_after), drawn + ~stopped
            unused = torch.arange(null.shape[-1], device=null.device) >= drawn[:, None]
            null = null.masked_fill(unused, torch.nan)
        pvalue = widen(reached) / among
        zscore = self.standardised(self.zeta[..., None])[..., 0]
        zeta, zscore, error, sigma = (
            t.to(self.dtype) for t in (self.zeta, zscore, self.standard_error, self.sigma)
        )
        return Outcome(pvalue, statistic[:, 0], null, drawn, zeta, zscore, error, sigma, exhaustive)
