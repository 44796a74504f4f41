"""Gegenbauer's polynomials Pₗ, scaled to Pₗ(1) = 1.

Nₗ Pₗ(u·v) is the inner product of the Nₗ orthonormal spherical harmonics of degree l at the
directions u and v. So between uniform directions Pₗ has mean 0 and variance 1 / Nₗ.
"""

import math

import torch
from torch import Tensor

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


def polynomial(degree: int, d: int, t: Tensor, square: Tensor, scale: float = 1.0) -> Tensor:
    """`scale` · Pₗ(t) less its constant term, in a new tensor. `square` is t²."""
    c = coefficients(degree, d, scale)
    last = t if degree % 2 else square
    if degree <= 2:
        return last * c[degree]
    return torch.rsub(square, c[degree - 2], alpha=-c[degree]).mul_(last)


def monic(degree: int, d: int, t: Tensor, square: Tensor) -> Tensor:
    """The same with a leading coefficient of 1. Up to degree 2 it is one of the arguments."""
    last = t if degree % 2 else square
    if degree <= 2:
        return last
    c = coefficients(degree, d)
    return square.add(c[degree - 2] / c[degree]).mul_(last)
