"""Kernels on directions, each a sum of spherical harmonics that sees one cause of asymmetry.

All have mean zero for uniform directions. Each is an inner product of finitely many features, so
its sum over all pairs takes time linear in the rows. A zero row has no direction and no features.
All but `Axes` also take directions times a scale, whose l-th power is then the row's weight.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.constants import constants
from .._base.numerics import gram, norm, product, widen
from .gegenbauer import DEGREES, coefficients, harmonics, polynomial


class Moments(NamedTuple):
    """Sums of features φ over the rows u of g swap signs, and over their twins v. They add.

    Attributes:
        difference: Σ φ(u) − φ(v) for each sign, `(m, g, features)`.
        total: Σ φ(u) + φ(v) over all signs, `(m, features)`, in the accumulation dtype.
        own: Σ ‖φ(u)‖² − ‖φ(v)‖² for each sign, `(m, g)`, which takes out the pairs i = j.
    """

    difference: Tensor
    total: Tensor
    own: Tensor


class Features(ABC):
    """A kernel φ(u)·φ(u′)."""

    @abstractmethod
    def size(self, d: int) -> int:
        """The number of features."""

    def width(self, d: int) -> int:
        """About how many numbers it holds for each row."""
        return d

    def pair_sum(self, u: Tensor) -> Tensor:
        """The kernel's sum over i ≠ j, for directions `(..., n, d)`, in the accumulation dtype."""
        own = widen(norm(self.summed(u[..., None, :]))).square().sum(-1)
        return widen(self.summed(u)).square().sum(-1) - own

    @abstractmethod
    def summed(self, u: Tensor) -> Tensor:
        """The features' sum `(..., size)` over directions `(..., n, d)`."""

    @abstractmethod
    def add(self, moments: Moments, sides: Tensor) -> None:
        """Add directions and their twins, `(2, m, members, g, d)`."""

    def finished(self, moments: Moments) -> Moments:
        """The moments, with whatever `add` put off until the end."""
        return moments


class _Coordinatewise(Features):
    """Features that are functions of one coordinate each."""

    @abstractmethod
    def features(self, u: Tensor) -> Iterator[Tensor]:
        """Each has the shape of `u`."""

    def pair_sum(self, u: Tensor) -> Tensor:
        terms = [
            widen(phi.sum(-2)).square().sum(-1) - widen(norm(phi)).square().sum(-1)
            for phi in self.features(u)
        ]
        return torch.stack(terms).sum(0)

    def summed(self, u: Tensor) -> Tensor:
        return torch.cat([phi.sum(-2) for phi in self.features(u)], -1)

    def add(self, moments: Moments, sides: Tensor) -> None:
        sums, lengths = zip(*((phi.sum(2), norm(phi)) for phi in self.features(sides)), strict=True)
        both = torch.cat(sums, -1)
        moments.difference.add_(torch.sub(*both))
        moments.total.add_(both.sum((0, 2)))
        moments.own.add_(torch.sub(*torch.cat(lengths, 2).square()).sum(1))


class Offset(_Coordinatewise):
    """Rayleigh's u·u′."""

    def size(self, d: int) -> int:
        return d

    def features(self, u: Tensor) -> Iterator[Tensor]:
        yield u


class Axes(_Coordinatewise):
    """Σ pₗ(uₖ) pₗ(u′ₖ) over the coordinates k and the orthonormal Gegenbauer degrees 2, 3 and 4."""

    def size(self, d: int) -> int:
        return 3 * d

    def features(self, u: Tensor) -> Iterator[Tensor]:
        d, square, has_direction = u.shape[-1], u.square(), norm(u).sign()[..., None]
        for degree in DEGREES[1:]:
            scale = math.sqrt(harmonics(degree, d))
            yield polynomial(degree, d, u, square, scale, has_direction)

    def pair_sum(self, u: Tensor) -> Tensor:
        """The same from sums of the coordinates' powers, which takes half the passes."""
        d, square = u.shape[-1], u.square()
        sums, totals = [u.sum(-2), square.sum(-2)], []
        for higher in (square * u, square.square_()):
            sums.append(higher.sum(-2))
            totals.append(
                widen(norm(higher if higher.stride(-1) == 1 else higher.mT)).square().sum(-1)
            )
        count = widen(sums[1]).sum(-1, keepdim=True).round()  # of the rows that have a direction
        powers = widen(torch.stack([count.expand_as(sums[0]), *sums], -2))
        to_features, to_own = _axes_coefficients(d, powers.dtype, u.device)
        even = torch.cat([powers[..., ::2, :].sum(-1), torch.stack(totals, -1)], -1)
        return (to_features @ powers).square().sum((-2, -1)) - even @ to_own


@constants
def _axes_coefficients(d: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Those of the three polynomials, and of the even powers in the sum of their squares."""
    rows = np.array([coefficients(x, d, math.sqrt(harmonics(x, d))) for x in DEGREES[1:]])
    squares = np.sum([np.convolve(row, row) for row in rows], 0)[::2]
    return torch.tensor(rows, dtype=dtype, device=device), torch.tensor(
        squares, dtype=dtype, device=device
    )


class Spread(Features):
    """Bingham's (u·u′)² − 1/d, whose features are uuᵀ − I/d."""

    def size(self, d: int) -> int:
        return d * d

    def pair_sum(self, u: Tensor) -> Tensor:
        n, d = u.shape[-2:]
        lengths = widen(norm(u)).square()
        own = lengths.square().sum(-1)
        if n >= d:
            squares = widen(norm(self.summed(u).unflatten(-1, (d, d)))).square().sum(-1)
            return squares - own * (1 - 1 / d)
        (cosines := gram(u)).diagonal(dim1=-2, dim2=-1).zero_()
        return widen(norm(cosines)).square().sum(-1) - (lengths.sum(-1).square() - own) / d

    def summed(self, u: Tensor) -> Tensor:
        diagonal = (second := gram(u.mT)).diagonal(dim1=-2, dim2=-1)
        diagonal -= diagonal.mean(-1, keepdim=True)
        return second.flatten(-2)

    def add(self, moments: Moments, sides: Tensor) -> None:
        # uuᵀ − vvᵀ is the symmetric part of (u − v)(u + v)ᵀ, which takes one product.
        (u, v), d = sides, sides.shape[-1]
        less, more = (x.transpose(1, 2).flatten(0, 1) for x in (u - v, u + v))
        moments.difference.view(-1, d, d).baddbmm_(less.mT, more)
        flat = sides.flatten(2, 3)
        moments.total.add_(gram(flat.mT).sum(0).flatten(1))

    def finished(self, moments: Moments) -> Moments:
        d = math.isqrt(moments.total.shape[-1])
        difference, total = moments.difference.unflatten(-1, (d, d)), moments.total.clone()
        diagonal = total[:, :: d + 1]
        diagonal -= diagonal.mean(-1, keepdim=True)
        return Moments(difference.lerp(difference.mT, 0.5).flatten(-2), total, moments.own)


class _TensorPower(Features):
    """u ⊗ … ⊗ u, less a lower tensor along each of its diagonals. It suits few dimensions only."""

    degree: int

    @abstractmethod
    def lower(self, u: Tensor, squares: Tensor) -> Tensor:
        """The sum of the lower tensor over the rows, whose ‖u‖² are `squares` `(..., n, 1)`."""

    def size(self, d: int) -> int:
        return int(d**self.degree)

    def width(self, d: int) -> int:
        return d * d

    def summed(self, u: Tensor) -> Tensor:
        outer = (u[..., None] * u[..., None, :]).flatten(-2)
        sums = product(outer.mT, u if self.degree == 3 else outer)
        tensor = sums.view(*sums.shape[:-2], *[u.shape[-1]] * self.degree)
        lower = self.lower(u, u.square().sum(-1, keepdim=True))[..., None]
        for first, second in itertools.combinations(range(-self.degree, 0), 2):
            tensor.diagonal(dim1=first, dim2=second).sub_(lower)
        return sums.flatten(-2)

    def add(self, moments: Moments, sides: Tensor) -> None:
        both = self.summed(sides.transpose(2, 3))
        moments.difference.add_(torch.sub(*both))
        moments.total.add_(both.sum((0, 2)))


class Skewness(_TensorPower):
    """Mardia's, of the rows √d · u: their third Hermite tensor."""

    degree = 3

    def lower(self, u: Tensor, squares: Tensor) -> Tensor:
        return u.sum(-2) / u.shape[-1]


class Corners(_TensorPower):
    """The harmonics of degree 4: the tensor without its traces."""

    degree = 4

    def lower(self, u: Tensor, squares: Tensor) -> Tensor:
        d, second = u.shape[-1], product((u * squares).mT, u)
        diagonal = second.diagonal(dim1=-2, dim2=-1)
        diagonal -= diagonal.sum(-1, keepdim=True) / (2 * d + 4)
        return second / (d + 4)


FEATURES: dict[int | str, Features] = {
    1: Offset(),
    2: Spread(),
    3: Skewness(),
    4: Corners(),
    "axes": Axes(),
}
