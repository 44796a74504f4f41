"""Gegenbauer's polynomials Pₗ, scaled to Pₗ(1) = 1.

Nₗ Pₗ(u·v) is the inner product of the Nₗ orthonormal spherical harmonics of degree l at the
directions u and v. So between uniform directions Pₗ has mean 0 and variance 1 / Nₗ.
"""

import math

import torch
from torch import Tensor

from .._base.constants import constants

DEGREES = (1, 2, 3, 4)


def harmonics(degree: int, d: int) -> int:
    """Nₗ."""
    return math.comb(d + degree - 1, d - 1) - (degree > 1) * math.comb(d + degree - 3, d - 1)


def coefficients(degree: int, d: int, scale: float = 1.0) -> list[float]:
    """Those of 1, t, t² and so on, at least to t⁴, in `scale` · Pₗ(t)."""
    whole = [0] * (max(4, degree) + 1)
    for k in range(degree // 2 + 1):
        pairings = math.comb(degree, 2 * k) * math.prod(range(1, 2 * k, 2))
        rising = math.prod(d + 2 * j for j in range((degree - 1) // 2, degree - k - 1))
        whole[degree - 2 * k] = (-1) ** k * pairings * rising
    return [scale * c / sum(whole) for c in whole]


def polynomial(degree: int, d: int, t: Tensor, square: Tensor, scale: float, one: Tensor) -> Tensor:
    """`scale` · Pₗ(t) for l = 2, 3 or 4, where `square` is t² and `one` multiplies the constant."""
    c = coefficients(degree, d, scale)
    if degree == 2:
        return torch.add(one * c[0], square, alpha=c[2])
    inner = torch.rsub(square, c[degree - 2], alpha=-c[degree])
    return inner.mul_(t) if degree % 2 else torch.addcmul(one * c[0], inner, square, out=inner)


@constants
def monic_coefficients(highest: int, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """By degree and by power, those of the polynomials whose leading coefficient is 1."""
    table = [[0.0] * (highest + 1) for _ in range(highest + 1)]
    for degree in range(1, highest + 1):
        c = coefficients(degree, d)
        table[degree][: degree + 1] = [x / c[degree] for x in c[: degree + 1]]
    return torch.tensor(table, dtype=dtype, device=device)


def cofactor(degree: int, square: Tensor, monic: Tensor, out: Tensor | None = None) -> Tensor:
    """From degree 3 on: the monic polynomial less its constant, over t if odd, and else over t²."""
    values = torch.add(square, monic[degree, degree - 2], out=out)
    for power in range(degree - 4, 0, -2):
        values.mul_(square).add_(monic[degree, power])
    return values
