"""What the weighted parts know of a row's norm: its rank among the others."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_TIED, _MOST_ORDERED = 1.01, 2**14  # the first covers bfloat16


class NormScores(NamedTuple):
    """The normal score of a norm's place in the order of those that are not zero.

    Norms within a hundredth of each other share their places, so ties and rounding do not matter.

    Attributes:
        ordered: the sorted norms `(m, n)`, or some thousands of them.
    """

    ordered: Tensor

    @classmethod
    def of(cls, r: Tensor) -> "NormScores":
        return cls(r[:, :: -(-r.shape[1] // _MOST_ORDERED)].sort().values)

    def scores(self, r: Tensor) -> Tensor:
        """For norms `(m, ...)`."""
        n, flat = self.ordered.shape[1], r.flatten(1)
        below, up_to = (torch.searchsorted(self.ordered, flat * x) for x in (1 / _TIED, _TIED))
        count = self.ordered.count_nonzero(-1)[:, None]
        above = (2 * n - below - up_to).to(r.dtype).div_(count.clamp(min=1))  # twice the share
        return (1 - above).clamp_(1 / n - 1, 1 - 1 / n).erfinv_().mul_(math.sqrt(2)).view_as(r)
