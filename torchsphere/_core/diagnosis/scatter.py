"""Second moments of rows, in time linear in their number."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.numerics import directions, norm, widen


class Scatter(NamedTuple):
    """Moments of m data sets in the accumulation dtype, in units of each set's largest number.

    Attributes:
        centered, raw: the Gram matrices of the rows less their mean, and as they are. They are
            d×d or n×n, whichever is smaller: the non-zero eigenvalues are the same.
        fourth: Σ ‖x − mean‖⁴.
        mean_cosine: over the pairs i ≠ j of non-zero rows.
    """

    centered: Tensor
    raw: Tensor
    fourth: Tensor
    mean_cosine: Tensor


def scatter(pieces: Callable[[], Iterable[Tensor]], n: int) -> Scatter:
    """Go twice through `n` rows, which come as pieces `(m, rows, d)`."""
    mean, unit, first = mean_and_unit(pieces(), n)
    (m, _, d), kept = first.shape, []
    gram, fourth = mean.new_zeros(m, d, d if n >= d else 0), mean.new_zeros(m)
    lean, count = mean.new_zeros(m, d), mean.new_zeros(m)
    for piece in map(widen, pieces()):
        x = (piece - first) / unit - mean
        fourth += norm(x).pow(4).sum(-1)
        u = directions(piece)
        lean, count = lean + u.sum(1), count + norm(u).sign().sum(-1)
        if n >= d:
            gram.baddbmm_(x.mT, x)
        else:
            kept.append(x)
    mean = mean + first / unit
    if n >= d:
        raw = gram + n * mean.mT * mean
    else:
        x = torch.cat(kept, 1)
        gram, cross = x @ x.mT, x @ mean.mT
        raw = gram + cross + cross.mT + mean @ mean.mT
    cosine = (lean.square().sum(-1) - count) / (count * (count - 1)).clamp(min=1)
    return Scatter(gram, raw, fourth, cosine)


def mean_and_unit(pieces: Iterable[Tensor], n: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of (x − first) / unit, the unit, and the first row. Constants cancel exactly."""
    stream = map(widen, pieces)
    head = next(stream)
    first = head[:, :1].clone()
    mean, largest = torch.zeros_like(first), torch.zeros_like(first[..., :1])
    for x in itertools.chain([head], stream):
        mean += ((x - first) / n).sum(1, keepdim=True)
        largest = largest.maximum(x.abs().amax((1, 2), keepdim=True))
    unit = torch.where(largest > 0, largest, 1)
    return mean / unit, unit, first
