"""Σᵢ log(ε + aᵢ) − log(ε + bᵢ) and its gradient, a tile at a time, for rows in bandwidths.

    aᵢ = Σⱼ K(‖zᵢ − zⱼ‖²)                  the density of the other rows at row i
    bᵢ = Σⱼ K(rᵢ² + rⱼ² − 2 rᵢ rⱼ cᵢⱼ)     the same, had each row been rotated at random

Both sums are over j ≠ i, r is ‖z‖, and cᵢⱼ is the cosine between two random directions. The
logarithm weights each pair by 1 / (ε + aᵢ), which is known only after a first pass over the tiles.
So the gradient takes a second pass, and the backward pass has nothing to keep but that n×d result.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._base.workspace import chunk_size, tile_rows
from .._pairs.tiles import inner_products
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
    b, b_slope = _rotated_densities(r, offsets, cosines, kernel, ranks, differentiate)

    a, tiles = torch.zeros_like(r), _kernel_tiles(z, offsets, kernel, ranks)
    few = m * n * n <= 4 * tile_rows(z.device) ** 2
    kept = []  # a bounded number of tiles is not computed again
    for sets, rows, columns, values, slopes in tiles:
        if few:
            kept.append((sets, rows, columns, slopes))
        a[sets, rows] += values.sum(2)
        if rows != columns:
            a[sets, columns] += values.sum(1)
    if ranks.size > 1:
        a, b, b_slope = ranks.sum(torch.stack([a, b, b_slope]))
    if not differentiate:
        return Densities(a, b, None)

    # The gradient of the first sum is −2 Σⱼ (wᵢ + wⱼ) K′ᵢⱼ (zⱼ − zᵢ), with w = 1 / (ε + a).
    w, pull, total = _weights(a, kernel), torch.zeros_like(z), torch.zeros_like(r)
    for sets, rows, columns, *_, slopes in (
        kept if few else _kernel_tiles(z, offsets, kernel, ranks)
    ):
        weighted = slopes.mul_(w[sets, rows, None] + w[sets, None, columns])
        pull[sets, rows] += weighted @ z[sets, columns]
        total[sets, rows] += weighted.sum(2)
        if rows != columns:
            pull[sets, columns] += weighted.mT @ z[sets, rows]
            total[sets, columns] += weighted.sum(1)
    radial = ranks.sum(total) + (b_slope / r).where(counted, 0)
    return Densities(a, b, ranks.sum(pull).addcmul_(z, radial[..., None], value=-1))


def _weights(sums: Tensor, kernel: DensityKernel) -> Tensor:
    """The slope of log(ε + sums), times the factor that the kernel's own slopes lack."""
    return kernel.steepness / (sums + kernel.epsilon)


def _kernel_tiles(
    z: Tensor, offsets: Tensor, kernel: DensityKernel, ranks: Ranks
) -> Iterator[tuple[slice, slice, slice, Tensor, Tensor]]:
    """This rank's tiles on and above the diagonal: sets, rows, columns, values and slopes."""
    (m, n, _), size = z.shape, tile_rows(z.device) // 2
    for own_sets, upper, lower in _share(m, n, ranks):
        for sets, rows, columns in itertools.product(
            _spans(own_sets, chunk_size(4 * min(n, size) ** 2, z.device)),
            _spans(upper, size),
            _spans(lower, size),
        ):
            if rows.start <= columns.start:
                products = inner_products(z[sets, rows], z[sets, columns], None)
                u = torch.add(offsets[sets, None, columns], products, alpha=-2 * kernel.scale)
                values, slopes = kernel.with_slope(u.add_(offsets[sets, rows, None]))
                for tile in (values, slopes) if rows == columns else ():
                    tile.diagonal(dim1=1, dim2=2).zero_()
                yield sets, rows, columns, values, slopes


def _share(m: int, n: int, ranks: Ranks) -> list[tuple[slice, slice, slice]]:
    """This rank's sets, rows and columns, on and above the diagonal.

    They do not depend on the tiles, which are larger on a rank that runs compiled code.
    """
    if m >= ranks.size:
        return [(ranks.span_of(m), slice(0, n), slice(0, n))]
    stripes = _spans(slice(0, n), max(_LEAST_STRIPE, -(-n // ranks.size)))
    pairs = [
        (slice(0, m), rows, columns) for i, rows in enumerate(stripes) for columns in stripes[i:]
    ]
    return pairs[ranks.rank :: ranks.size]


def _rotated_densities(
    r: Tensor,
    offsets: Tensor,
    cosines: Tensor,
    kernel: DensityKernel,
    ranks: Ranks,
    differentiate: bool,
) -> tuple[Tensor, Tensor]:
    """This rank's share of b, and of the slope of Σ log(ε + b) in each radius.

    Minus half of a pair's squared distance has the slope cᵢⱼ rⱼ − rᵢ in rᵢ, and cᵢⱼ rᵢ − rⱼ in rⱼ.
    """
    (m, n), b, slope = r.shape, torch.zeros_like(r), torch.zeros_like(r)
    height = min(n, chunk_size(4 * n, r.device))
    for sets, rows in itertools.product(
        _spans(slice(0, m), chunk_size(4 * height * n, r.device)), _spans(ranks.span_of(n), height)
    ):
        c, r_i, r_j = cosines[sets, rows], r[sets, rows, None], r[sets, None]
        u = (r_i * (-2 * kernel.scale) * r_j).mul_(c).add_(offsets[sets, None])
        values, slopes = kernel.with_slope(u.add_(offsets[sets, rows, None]))
        for tile in (values, slopes):
            tile.diagonal(rows.start, 1, 2).zero_()
        b[sets, rows] = sums = values.sum(2)
        if differentiate:
            w, sums = _weights(sums, kernel)[:, None], sums if slopes is values else slopes.sum(2)
            slope[sets] -= (r_j * (w @ slopes))[:, 0]
            along = slopes.mul_(c)
            slope[sets] += (w * r_i.mT @ along)[:, 0]
            slope[sets, rows] += (w * (r_j @ along.mT - r_i.mT * sums[:, None]))[:, 0]
    return b, slope


def _spans(whole: slice, size: int) -> list[slice]:
    return [slice(at, min(at + size, whole.stop)) for at in range(whole.start, whole.stop, size)]
