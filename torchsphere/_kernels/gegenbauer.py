"""Gegenbauer's polynomials Pₗ, scaled to Pₗ(1) = 1.

Nₗ Pₗ(u·v) is the inner product of the Nₗ orthonormal spherical harmonics of degree l at the
directions u and v. So between uniform directions Pₗ has mean 0 and variance 1 / Nₗ.
"""

import math

import torch
from torch import Tensor

from .._base.caching import constants

DEGREES = (1, 2, 3, 4)


def harmonics(degree: int, d: int) -> int:
    """Nₗ."""
    return math.comb(d + degree - 1, d - 1) - (degree > 1) * math.comb(d + degree - 3, d - 1)


def coefficients(degree: int, d: int, scale: float = 1.0) -> list[float]:
    """Those of 1, t, …, t⁴ in `scale` · Pₗ(t)."""
    whole = {
        1: (0, 1, 0, 0, 0),
        2: (-1, 0, d, 0, 0),
        3: (0, -3, 0, d + 2, 0),
        4: (3, 0, -6 * (d + 2), 0, (d + 2) * (d + 4)),
    }[degree]
    return [scale * c / sum(whole) for c in whole]


def polynomial(degree: int, d: int, t: Tensor, square: Tensor, scale: float, one: Tensor) -> Tensor:
    """`scale` · Pₗ(t) from degree 2 on, where `square` is t² and `one` multiplies the constant."""
    c = coefficients(degree, d, scale)
    if degree == 2:
        return torch.add(one * c[0], square, alpha=c[2])
    inner = torch.rsub(square, c[degree - 2], alpha=-c[degree])
    return inner.mul_(t) if degree % 2 else torch.addcmul(one * c[0], inner, square, out=inner)


@constants
def second_coefficients(d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """By degree l from 2 on: that of t^(l − 2), where that of t^l is 1."""
    rows = {degree: coefficients(degree, d) for degree in DEGREES[1:]}
    ratios = [c[degree - 2] / c[degree] for degree, c in rows.items()]
    return torch.tensor([0, 0, *ratios], dtype=dtype, device=device)
