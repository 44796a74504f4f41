"""A covariance that is safe to invert, from any number of rows."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.lapack import eigh
from .._base.numerics import add_at, gram
from .._data.arrays import Array, narrowest, resolution
from .._data.groups import Numbers, from_zero, on_device, rank_in_group
from .._data.moments import Frame, MomentSums
from .._data.rows import Rows

_FOLDS, _LEAST_PIECE = 10, 8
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

    If the rows have groups, the covariance is the one inside those.
    """
    frame = Frame.of(rows.pieces(), rows.n)
    by_class, unit = rows.groups is not None, frame.unit[0, 0]
    if rows.groups is None:
        whole = folds = _about_the_mean(rows, frame)
    else:
        whole = _within_classes(rows, frame, rows.groups)
        smaller = _cut_large_classes(rows.groups) if shrinkage is None else rows.groups
        folds = whole if smaller is rows.groups else _within_classes(rows, frame, smaller)
    total = functools.reduce(torch.add, whole.scatters)
    variances, axes = _principal(total / whole.freedom)
    if not variances[0] > by_class * _UNRESOLVED**2:  # a class's mean is rounded
        raise ValueError(
            f"all rows {'of a class ' * by_class}are equal, so there is nothing to whiten"
        )

    offset, column_variances = frame.offset[0, 0], total.diagonal() / (whole.freedom + 1)
    # A column in small units has little variance too, so it is measured against its own size.
    mean_squares = axes.square() @ (offset.square() + column_variances)

    def varying(variances: Tensor, resolution: float = _DEAD) -> Tensor:
        scale = mean_squares.minimum(variances.mean())
        return variances.gt((resolution * scale).maximum(_UNRESOLVED * variances[0]))

    if shrinkage is not None:
        variances = variances.lerp(variances.mean(), shrinkage)
    elif folds.freedom < 2 * _FOLDS - 1:  # too few to hold any out
        variances = variances.mean().expand(rows.d)
    else:
        # With rows to spare, a direction without variance is known to have none.
        alive = varying(variances, _resolution(rows))
        alive = alive if alive.sum() < whole.freedom else torch.ones_like(alive)
        held_out, all_folds = (
            torch.zeros_like(variances),
            functools.reduce(torch.add, folds.scatters),
        )
        for fold in folds.scatters:
            others = _principal(all_folds - fold)[1]
            held_out += (others @ fold * others).sum(-1) / folds.freedom
        variances = torch.zeros_like(variances)
        variances[alive] = _decreasing(held_out[alive])
    if by_class:  # a direction that is constant in each class may be the one that tells them apart
        variances = variances.where(varying(variances), variances[varying(variances)].min())

    floor = _HALF_ROUNDING**2 * (mean_squares + (axes @ offset).square()) / _BEARABLE
    noisy = varying(variances) & (floor > variances)
    noisy &= _almost_constant(axes, variances, column_variances)
    swamping = noisy & (floor * noisy.sum() > variances * rows.d)
    deviations = floor.where(swamping, variances).where(varying(variances), 0).sqrt()
    return Spectrum(frame.first[0, 0] + unit * frame.mean[0, 0], axes, unit * deviations)


class _Folds(NamedTuple):
    """Σ y yᵀ of the centered rows in each fold, and their degrees of freedom."""

    scatters: list[Tensor]
    freedom: int


def _about_the_mean(rows: Rows, frame: Frame) -> _Folds:
    numbers = torch.arange(rows.n, device=rows.device)
    folds = (rows.only(numbers[None, fold::_FOLDS]) for fold in range(min(_FOLDS, rows.n)))
    return _Folds([MomentSums.of(fold.pieces(), frame).second[0] for fold in folds], rows.n - 1)


def _within_classes(rows: Rows, frame: Frame, classes: Array) -> _Folds:
    """Each row less its class's mean. Those of one class sum to zero, so they share a fold."""
    sizes = np.bincount(classes)
    largest_first = (-sizes).argsort(kind="stable")[: np.count_nonzero(sizes > 1)]
    scatters = []
    for fold in range(min(_FOLDS, len(largest_first))):
        members = np.flatnonzero(np.isin(classes, largest_first[fold::_FOLDS]))
        some = rows.only(on_device(members, frame.mean)[None])
        labels = Numbers.of(from_zero(classes[members]), frame.mean)
        means = frame.mean.new_zeros(labels.host.max() + 1, rows.d)
        for y, of_rows in _with_labels(some, frame, labels.device):
            add_at(means, of_rows, y, 0)
        means /= on_device(np.bincount(labels.host), means)[:, None]
        residuals = (y - means[of_rows] for y, of_rows in _with_labels(some, frame, labels.device))
        scatters.append(functools.reduce(torch.add, (gram(y.T) for y in residuals)))
    return _Folds(scatters, rows.n - int(np.count_nonzero(sizes)))


def _with_labels(rows: Rows, frame: Frame, labels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    for piece in rows.pieces():
        of_piece, labels = labels[: piece.shape[1]], labels[piece.shape[1] :]
        yield frame.centered(piece)[0], of_piece


def _cut_large_classes(classes: Array) -> Array:
    """Holding out a class with most of the rows would leave too few, so it counts as several."""
    sizes = np.bincount(classes)
    pieces = np.maximum(1, sizes // max(_LEAST_PIECE, sizes[sizes > 1].sum() // (2 * _FOLDS)))
    if pieces.max() == 1:
        return classes
    return np.asarray(
        (pieces.cumsum() - pieces)[classes] + rank_in_group(classes) % pieces[classes]
    )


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
