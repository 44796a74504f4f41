"""Rows that were centered, standardised or whitened by their own moments.

Their moments then agree far more closely than sampling allows. Each threshold is what independent
spherical rows would reach about once in ten million data sets.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .arrays import Array

_CHANCE = 1e-7


class OwnMoments(NamedTuple):
    """For each data set, `(m,)`, what was done to it."""

    centered: Array
    standardised: Array
    whitened: Array


@np.errstate(all="ignore")
def find_fitted(sums: Tensor, rows: int | Array, d: int) -> OwnMoments:
    """Judge the sums of a `Survey` of so many `rows`. They are few, so this is on the host."""
    n = np.asarray(rows)
    first, second = sums.numpy(force=True).swapaxes(0, 1)
    pull = first**2 / second  # χ² with one degree of freedom, by chance; NaN if all are zero
    mean_pull = np.fmax(pull[:, :d], 0).sum(-1) / (second[:, :d] > 0).sum(-1)
    centered = (mean_pull < min(1e-4, _CHANCE ** (2 / d))) & np.isfinite(second).all(-1)

    # Second moments about the mean, and about the origin:
    moments = np.stack([second * (1 - pull / n[..., None]), second])

    def equal(values: Array, freedom: int) -> Array:
        slack = np.minimum(1e-3, min(0.1, _CHANCE ** (1 / freedom)) / np.sqrt(n))
        return np.asarray(values.max(-1) < values.min(-1) * (1 + slack))

    about_mean, about_origin = equal(moments, min(moments.shape[-1], d * (d + 1) // 2) - 1)
    whitened = (about_mean | about_origin) & (n > d)
    return OwnMoments(centered, centered & equal(moments[1, :, :d], d - 1), whitened)
