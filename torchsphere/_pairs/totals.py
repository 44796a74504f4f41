"""Totals over all pairs, for each of many sets of directions."""

import math

import torch
from torch import Tensor

from .._base.numerics import norm, widen
from .._kernels.gegenbauer import coefficients
from .bands import zero_own_pairs
from .tiles import cosine_tiles


def cosine_kernel_sums(u: Tensor) -> Tensor:
    """Sums over i ≠ j of kernels of the cosine alone, each up to a factor and a constant.

    For directions `(m, n, d)` they are `(m, 5)`: a narrow exponential, and then the degrees 1 to 4.
    """
    m, _, d = u.shape
    sums, rate = widen(u.new_zeros(m, 5)), max(8, 2 * math.sqrt(d)) / math.log(2)
    for rows, columns, cos in cosine_tiles(u):
        if rows == columns:
            zero_own_pairs(cos, 1)
        square = cos.square()
        terms = [cos.sum(-1), square.sum(-1), norm(square).square_(), square.mul_(cos).sum(-1)]
        terms.append(cos.mul_(rate).clamp_(-60, 60).exp2_().sum(-1))
        sums.add_(
            torch.stack(terms, 1).sum(-1, dtype=sums.dtype), alpha=1 if rows == columns else 2
        )
    first, second, fourth, third, narrow = sums.unbind(-1)
    skew, corners = coefficients(3, d), coefficients(4, d)
    third, fourth = skew[3] * third + skew[1] * first, corners[4] * fourth + corners[2] * second
    return torch.stack([narrow, first, second, third, fourth], -1)
