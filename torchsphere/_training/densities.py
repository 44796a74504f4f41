"""Σᵢ log(ε + aᵢ) − log(ε + bᵢ) and its gradient, a tile at a time, for rows in bandwidths.

    aᵢ = Σⱼ K(‖zᵢ − zⱼ‖²)                  the density of the other rows at row i
    bᵢ = Σⱼ K(rᵢ² + rⱼ² − 2 rᵢ rⱼ cᵢⱼ)     the same, had each row been rotated at random

Both sums are over j ≠ i, r is ‖z‖, and cᵢⱼ is the cosine between two random directions. The
logarithm weights each pair by 1 / (ε + aᵢ), which is known only after a first pass over the tiles.
So the gradient takes a second pass, and the backward pass has nothing to keep but that n×d result.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._pairs.densities import DensityTiles, Region, log_slope, rotated_densities, spans
from .density_kernels import DensityKernel

_FAR = 1e30  # a squared distance at which the kernel is zero
_LEAST_STRIPE = 256  # of the rows that are dealt to a rank
_NEW_COSINES = 32  # for each row


class Densities(NamedTuple):
    """For rows `(m, n, d)`: a and b `(m, n)`, and the gradient of the sum if it was asked for."""

    a: Tensor
    b: Tensor
    gradient: Tensor | None


def random_cosines(m: int, n: int, d: int, like: Tensor, ranks: Ranks) -> Tensor:
    """`(m, n, n)`, where each row holds independent cosines between uniform directions in ℝᵈ.

    That is all that the mean of log(ε + bᵢ) depends on. So the rows may overlap: they are a view of
    one list, and each starts a little further along it. No rotated copy is ever made.
    """
    u, v = torch.rand(2, (m * n + 1) * _NEW_COSINES + n, dtype=torch.float32, device=like.device)
    # A direction's first two coordinates have a uniform angle, and a squared length of
    # 1 − u^(2 / (d − 2)).
    cosines = (math.pi * v).cos()
    if d > 2:
        cosines = cosines * (u.log() * (2 / (d - 2))).expm1().neg().sqrt()
    cosines = ranks.first(cosines.to(like.dtype))
    return cosines.as_strided((m, n, n), (n * _NEW_COSINES, _NEW_COSINES, 1))


def densities(
    z: Tensor,
    squares: Tensor,
    counted: Tensor,
    kernel: DensityKernel,
    ranks: Ranks,
    *,
    differentiate: bool,
) -> Densities:
    """Only the `counted` rows `(m, n)` take part. The tiles are dealt to the ranks."""
    m, n, d = z.shape
    offsets = kernel.scale * squares.where(counted, _FAR)  # each row's term of the kernel's input
    r, cosines = squares.sqrt(), random_cosines(m, n, d, z, ranks)
    b, b_slope = rotated_densities(r, offsets, cosines, kernel, ranks.span_of(n), differentiate)

    tiles = DensityTiles(z, offsets, kernel, _share(m, n, ranks))
    a = tiles.densities()
    if ranks.size > 1:
        a, b, b_slope = ranks.sum(torch.stack([a, b, b_slope]))
    if not differentiate:
        return Densities(a, b, None)

    pull, total = tiles.pull(log_slope(a, kernel))
    radial = ranks.sum(total) + (b_slope / r).where(counted, 0)
    return Densities(a, b, ranks.sum(pull).addcmul_(z, radial[..., None], value=-1))


def _share(m: int, n: int, ranks: Ranks) -> list[Region]:
    """This rank's sets, rows and columns, on and above the diagonal.

    They do not depend on the tiles, which are larger on a rank that runs compiled code.
    """
    if m >= ranks.size:
        return [(ranks.span_of(m), slice(0, n), slice(0, n))]
    stripes = spans(slice(0, n), max(_LEAST_STRIPE, -(-n // ranks.size)))
    pairs = [
        (slice(0, m), rows, columns) for i, rows in enumerate(stripes) for columns in stripes[i:]
    ]
    return pairs[ranks.rank :: ranks.size]
