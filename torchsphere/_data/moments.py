"""Second moments of rows, in time linear in their number."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import directions, gram, norm, widen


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

    def effective_dimension(self, n: int, most: int) -> Tensor:
        """By Chen, Zhang and Zhong's U-statistic for tr Σ², in terms of the centered rows."""
        trace = self.centered.diagonal(dim1=1, dim2=2).sum(-1)
        square = (n - 2) * self.centered.square().sum((1, 2)) + trace**2 / (n - 1) - n * self.fourth
        return effective_dimension(trace / (n - 1), square / (n * (n - 2) * (n - 3)), most)


def effective_dimension(trace: Tensor, trace_of_square: Tensor, most: int) -> Tensor:
    """(tr Σ)² / tr Σ², from 1 to `most`, or 0 for equal rows."""
    return (trace**2 / trace_of_square.clamp(min=0)).clamp(1, most).nan_to_num(0)


class Frame(NamedTuple):
    """Coordinates in which sums neither overflow nor cancel: (x − first) / unit − mean.

    Going by way of the first row makes a constant column exactly zero.
    """

    first: Tensor
    unit: Tensor
    mean: Tensor

    @classmethod
    def of(cls, pieces: Iterable[Tensor], n: int) -> "Frame":
        """That of `n` rows, which come as pieces `(m, rows, d)`."""
        stream = map(widen, pieces)
        head = next(stream)
        first = head[:, :1].clone()
        mean, largest = torch.zeros_like(first), torch.zeros_like(first[..., :1])
        for x in itertools.chain([head], stream):
            mean += ((x - first) / n).sum(1, keepdim=True)
            largest = largest.maximum(x.abs().amax((1, 2), keepdim=True))
        unit = torch.where(largest > 0, largest, 1)
        return cls(first, unit, mean / unit)

    def centered(self, x: Tensor) -> Tensor:
        return (widen(x) - self.first) / self.unit - self.mean

    @property
    def offset(self) -> Tensor:
        """The rows' mean, `(m, 1, d)`, in the frame's unit."""
        return self.mean + self.first / self.unit


class MomentSums(NamedTuple):
    """Sums over rows x in a frame, and over their directions u. Those of other rows add."""

    n: Tensor  # (m,)
    first: Tensor  # Σ x
    second: Tensor  # Σ x xᵀ, or empty
    third: Tensor  # Σ ‖x‖² x
    fourth: Tensor  # Σ ‖x‖⁴
    directions: Tensor  # Σ u
    nonzero: Tensor  # the number of rows that have a direction

    @classmethod
    def of(cls, pieces: Iterable[Tensor], frame: Frame, *, second: bool = True) -> "MomentSums":
        m, _, d = frame.mean.shape
        shapes = [(), (d,), (d, d) if second else (0,), (d,), (), (d,), ()]
        sums = cls(*(frame.mean.new_zeros(m, *shape) for shape in shapes))
        for piece in map(widen, pieces):
            x, u = frame.centered(piece), directions(piece)
            squares = norm(x).square()
            sums.n.add_(x.shape[1])
            sums.first.add_(x.sum(1))
            if second:
                sums.second.add_(gram(x.mT))
            sums.third.add_(torch.bmm(squares[:, None], x)[:, 0])
            sums.fourth.add_(squares.square().sum(1))
            sums.directions.add_(u.sum(1))
            sums.nonzero.add_(norm(u).sign().sum(1))
        return sums

    def less(self, part: "MomentSums") -> "MomentSums":
        return MomentSums(*map(torch.sub, self, part))

    @property
    def mean_cosine(self) -> Tensor:
        pairs = self.nonzero * (self.nonzero - 1)
        return (self.directions.square().sum(-1) - self.nonzero) / pairs.clamp(min=1)

    def scatter(self, frame: Frame) -> Scatter:
        """The moments about these rows' own mean, which for some of the rows is not the frame's."""
        n, mean = self.n[:, None, None], (self.first / self.n[:, None])[:, None]
        centered = self.second - n * mean.mT * mean
        raw = centered + n * (mean + frame.offset).mT * (mean + frame.offset)
        # Σ ‖x − mean‖⁴, multiplied out:
        square, trace = mean.square().sum((1, 2)), self.second.diagonal(dim1=1, dim2=2).sum(-1)
        cross = ((torch.bmm(mean, self.second) - self.third[:, None]) * mean).sum((1, 2))
        fourth = self.fourth + 4 * cross + 2 * square * trace - 3 * self.n * square**2
        return Scatter(centered, raw, fourth, self.mean_cosine)


def scatter(pieces: Callable[[], Iterable[Tensor]], n: int) -> Scatter:
    """The moments of `n` rows, which come as pieces `(m, rows, d)` at every call."""
    frame = Frame.of(pieces(), n)
    if n >= frame.mean.shape[-1]:
        return MomentSums.of(pieces(), frame).scatter(frame)
    kept = list(pieces())
    sums, x = MomentSums.of(kept, frame, second=False), torch.cat([*map(frame.centered, kept)], 1)
    centered, cross = gram(x), x @ frame.offset.mT
    raw = centered + cross + cross.mT + frame.offset @ frame.offset.mT
    return Scatter(centered, raw, sums.fourth, sums.mean_cosine)
