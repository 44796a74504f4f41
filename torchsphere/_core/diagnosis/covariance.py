"""A covariance that is safe to invert, from any number of rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.numerics import eigh, widen
from ..data.rows import Rows
from ..data.standardise import resolution_of
from .scatter import mean_and_unit

_FOLDS = 10
_DEAD = 1e-10  # of the mean variance: a direction with less holds only rounding
_ALMOST_CONSTANT = 1e-3  # of the mean variance
_HALF_ROUNDING = 0.0017  # the typical relative error of bfloat16
_BEARABLE = 0.006  # the share of rounding in the outputs' variance, which is what the cosine loses


class Spectrum(NamedTuple):
    """The mean `(d,)`, the principal axes as rows `(d, d)`, and the deviation along each.

    The widest axis comes first. The deviation is 0 along an axis in which no row varies. Along
    one that is almost constant it is raised well above the rounding of half precision.
    """

    mean: Tensor
    axes: Tensor
    deviations: Tensor


def spectrum(rows: Rows, shrinkage: float | None) -> Spectrum:
    """Shrink the variances toward their mean by a share, or with `None` by cross-validation.

    The sample's large variances are too large and its small ones too small, so whitening by them
    distorts new rows. Cross-validation measures the variance along each axis on rows that did not
    choose it (Bartz 2016), and does not flatten a spectrum that is truly steep.
    """
    (mean,), (unit,), (first,) = mean_and_unit(rows.pieces(), rows.n)
    folds = min(_FOLDS, rows.n)
    scatters, done = mean.new_zeros(folds, rows.d, rows.d), 0
    for piece in rows.pieces():
        x = (widen(piece[0]) - first) / unit - mean
        for fold, target in enumerate(scatters):
            own = x[(fold - done) % folds :: folds]
            target.addmm_(own.T, own)
        done += len(x)
    total = scatters.sum(0)
    variances, axes = _principal(total / (rows.n - 1))
    if not variances[0] > 0:
        raise ValueError("all rows are equal, so there is nothing to whiten")

    if shrinkage is not None:
        variances = variances.lerp(variances.mean(), shrinkage)
    elif rows.n < 2 * _FOLDS:  # too few to hold any out
        variances = variances.mean().expand(rows.d)
    else:
        # With rows to spare, a direction without variance is known to have none.
        alive = int((variances > _floor(rows) * variances.mean()).sum())
        alive = alive if alive < rows.n - 1 else rows.d
        held_out = torch.zeros_like(variances)
        for fold in scatters:
            others = _principal(total - fold)[1]
            held_out += (others @ fold * others).sum(-1) / (rows.n - 1)
        variances = torch.nn.functional.pad(_decreasing(held_out[:alive]), (0, rows.d - alive))
    floor = _bearing_half_precision((first / unit + mean)[0], total / rows.n, axes, variances)
    deviations = variances.maximum(floor).where(variances > _DEAD * variances.mean(), 0).sqrt()
    return Spectrum((first + unit * mean)[0], axes, unit[0] * deviations)


def _bearing_half_precision(
    mean: Tensor, scatter: Tensor, axes: Tensor, variances: Tensor
) -> Tensor:
    """A floor for the almost constant directions whose rounding would swamp the others' outputs."""
    squares = axes.square() @ (mean.square() + scatter.diagonal()) + (axes @ mean).square()
    floor = _HALF_ROUNDING**2 * squares / _BEARABLE
    relative = variances / variances.mean()
    noisy = (relative > _DEAD) & (relative < _ALMOST_CONSTANT) & (floor > variances)
    return floor.where(noisy & (floor * noisy.sum() > variances * len(variances)), 0)


def _floor(rows: Rows) -> float:
    return max(_DEAD, resolution_of(rows.take(slice(0, min(rows.n, 64)))) ** 2)


def _principal(covariance: Tensor) -> tuple[Tensor, Tensor]:
    variances, axes = eigh(covariance)
    return variances.flip(0), axes.T.flip(0)


def _decreasing(values: Tensor) -> Tensor:
    """The closest decreasing sequence: the slopes of the concave hull of the running sum."""
    pools: list[tuple[float, int]] = []
    for value in values.tolist():
        total, count = value, 1
        while pools and pools[-1][0] * count < total * pools[-1][1]:
            total, count = total + pools[-1][0], count + pools.pop()[1]
        pools.append((total, count))
    return values.new_tensor([total / count for total, count in pools for _ in range(count)])
