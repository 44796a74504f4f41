"""Rows that were centered, standardised or whitened by their own moments.

Their moments then agree far more closely than sampling allows. Each threshold is what independent
spherical rows would reach about once in ten million data sets.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_CHANCE = 1e-7


class Fitted(NamedTuple):
    """For each data set, `(m,)`, what was done to it."""

    centered: Tensor
    standardised: Tensor
    whitened: Tensor


def find_fitted(sums: Tensor, n: int, d: int) -> Fitted:
    """Read the sums of a `Survey` of `n` rows."""
    first, second = sums.unbind(1)
    pull = first.square() / second  # χ² with one degree of freedom, by chance; NaN if all are zero
    centered = pull[:, :d].nanmean(-1) < min(1e-4, _CHANCE ** (2 / d))

    # Second moments about the mean, and about the origin:
    moments = torch.stack([second * (1 - pull / n), second])

    def equal(values: Tensor, freedom: int) -> Tensor:
        low, high = values.aminmax(dim=-1)
        return high < low * (1 + min(1e-3, min(0.1, _CHANCE ** (1 / freedom)) / math.sqrt(n)))

    whitened = equal(moments, min(moments.shape[-1], d * (d + 1) // 2) - 1).any(0) & (n > d)
    return Fitted(centered, centered & equal(moments[1, :, :d], d - 1), whitened)
