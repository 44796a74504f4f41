"""A covariance that is safe to invert, from any number of rows."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.lapack import eigh
from .._data.arrays import narrowest, resolution
from .._data.moments import Frame, MomentSums
from .._data.rows import Rows

_FOLDS = 10
_DEAD = 1e-10  # of a direction's scale: a smaller variance is only rounding
_UNRESOLVED = 1e-14  # of the largest variance: a smaller eigenvalue is only rounding
_ALMOST_CONSTANT = 1e-3  # of the variance that a direction would have if no columns cancelled
_FEW_COLUMNS = 4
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
    frame, numbers = Frame.of(rows.pieces(), rows.n), torch.arange(rows.n, device=rows.device)
    folds = (rows.only(numbers[None, fold::_FOLDS]) for fold in range(min(_FOLDS, rows.n)))
    scatters = [MomentSums.of(fold.pieces(), frame).second[0] for fold in folds]
    total, unit = functools.reduce(torch.add, scatters), frame.unit[0, 0]
    variances, axes = _principal(total / (rows.n - 1))
    if not variances[0] > 0:
        raise ValueError("all rows are equal, so there is nothing to whiten")

    offset, column_variances = frame.offset[0, 0], total.diagonal() / rows.n
    # A column in small units has little variance too, so it is measured against its own size.
    mean_squares = axes.square() @ (offset.square() + column_variances)

    def varying(variances: Tensor, resolution: float = _DEAD) -> Tensor:
        scale = mean_squares.minimum(variances.mean())
        return variances.gt((resolution * scale).maximum(_UNRESOLVED * variances[0]))

    if shrinkage is not None:
        variances = variances.lerp(variances.mean(), shrinkage)
    elif rows.n < 2 * _FOLDS:  # too few to hold any out
        variances = variances.mean().expand(rows.d)
    else:
        # With rows to spare, a direction without variance is known to have none.
        alive = varying(variances, _resolution(rows))
        alive = alive if alive.sum() < rows.n - 1 else torch.ones_like(alive)
        held_out = torch.zeros_like(variances)
        for fold in scatters:
            others = _principal(total - fold)[1]
            held_out += (others @ fold * others).sum(-1) / (rows.n - 1)
        variances = torch.zeros_like(variances)
        variances[alive] = _decreasing(held_out[alive])

    floor = _HALF_ROUNDING**2 * (mean_squares + (axes @ offset).square()) / _BEARABLE
    noisy = varying(variances) & (floor > variances)
    noisy &= _almost_constant(axes, variances, column_variances)
    swamping = noisy & (floor * noisy.sum() > variances * rows.d)
    deviations = floor.where(swamping, variances).where(varying(variances), 0).sqrt()
    return Spectrum(frame.first[0, 0] + unit * frame.mean[0, 0], axes, unit * deviations)


def _almost_constant(axes: Tensor, variances: Tensor, column_variances: Tensor) -> Tensor:
    """Whether many columns cancel along each axis, as after LayerNorm.

    A column in small units cancels nothing, and a few correlated columns are an ordinary table.
    """
    terms = axes.square() * column_variances
    uncancelled = terms.sum(-1)
    columns = uncancelled.square() / terms.square().sum(-1)
    return (variances < _ALMOST_CONSTANT * uncancelled) & (columns > _FEW_COLUMNS)


def _resolution(rows: Rows) -> float:
    return max(_DEAD, resolution(narrowest(rows.take(slice(0, min(rows.n, 64))))) ** 2)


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
