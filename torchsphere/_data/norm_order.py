"""The order of the rows' norms, which must not depend on their directions or their places."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Rounding makes the lengths of unit vectors differ, by amounts that depend on their directions.
_ROUNDED = 2e-3  # covers a text file with three decimals
_ROUNDINGS = 4
_TIED, _MOST_RANKED = 1.01, 2**14  # the first covers bfloat16


def blurred(r: Tensor, resolution: float, generator: torch.Generator) -> Tensor:
    """Norms to sort by. Noise drowns their rounding, so ties and near ties fall at random."""
    noise = torch.empty_like(r, dtype=torch.float32).normal_(generator=generator)
    return r.addcmul(r, noise, value=max(_ROUNDED, _ROUNDINGS * resolution))


class NormScores(NamedTuple):
    """The normal score of a norm's rank among those that are not zero.

    Norms within a hundredth of each other share their ranks, so ties and rounding do not matter.

    Attributes:
        ranked: the sorted norms `(m, n)`, or some thousands of them.
    """

    ranked: Tensor

    @classmethod
    def of(cls, r: Tensor) -> "NormScores":
        return cls(r[:, :: -(-r.shape[1] // _MOST_RANKED)].sort().values)

    def __call__(self, r: Tensor) -> Tensor:
        """For norms `(m, ...)`."""
        n, flat = self.ranked.shape[1], r.flatten(1)
        below, up_to = (torch.searchsorted(self.ranked, flat * x) for x in (1 / _TIED, _TIED))
        count = self.ranked.count_nonzero(-1)[:, None]
        above = (2 * n - below - up_to).to(r.dtype).div_(count.clamp(min=1))  # twice the share
        return (1 - above).clamp_(1 / n - 1, 1 - 1 / n).erfinv_().mul_(math.sqrt(2)).view_as(r)
