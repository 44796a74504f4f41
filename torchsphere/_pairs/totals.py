"""Totals over the pairs i ≠ j: for each row, or for each of many sets of directions."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .._base.numerics import norm, product, widen
from .._base.workspace import chunk_size, panel_rows, tile_rows
from .._kernels.bandwidth import BandwidthSet
from .._kernels.gegenbauer import coefficients
from .bands import zero_own_pairs
from .tiles import ALL_ROWS, cosine_tiles, tiles


def row_totals(z: Tensor, bandwidths: BandwidthSet, strip: slice = ALL_ROWS) -> Tensor:
    """Σⱼ K(zᵢ, zⱼ) `(m, k, blocks, n)`, over the pairs whose earlier row is in the `strip`."""
    sums = widen(z.new_zeros(len(z), len(bandwidths), *z.shape[1:3]))
    for tile in tiles((z,), bandwidths, _margins, strip=strip):
        tile.add_margins(sums, *tile.kept)
    return sums


def _margins(values: Tensor) -> tuple[Tensor, ...]:
    return values.sum(-1), values


def totals(
    u: Tensor, r: Tensor, weights: Mapping[int, Tensor], bandwidths: BandwidthSet | None
) -> tuple[Tensor, dict[int, Tensor]]:
    """Σ K(rᵢuᵢ, rⱼuⱼ) `(m, count, k)`, and for each power p, Σ wᵢ wⱼ (uᵢ·uⱼ)ᵖ `(m, count, w)`.

    `u` is `count` sets of directions `(m, count, n, d)` for the radii `(m, n)`. The `weights` are
    `(m, w, n)` for powers from 2 on. What depends on those and on the radii is made once for a few
    rows against all from them on, and then serves a few sets at a time, which stay in the cache.
    """
    (m, count, n, _), device = u.shape, u.device
    kernels = widen(u.new_zeros(m, count, len(bandwidths or ())))
    by_power = {p: kernels.new_zeros(m, count, w.shape[1]) for p, w in weights.items()}
    height = min(
        tile_rows(device) // 8, max(tile_rows(device) // 32, n // 8), chunk_size(4 * n, device)
    )
    for start in range(0, n - 1, height):
        rows, columns = slice(start, start + height), slice(start, n)
        a, b = r[:, None, rows, None], r[:, None, None, columns]
        twice = torch.full_like((a * b)[0, 0], 2).triu_(1)
        of_pairs = {
            p: (w[..., rows, None] * w[..., None, columns] * twice).flatten(2).mT
            for p, w in weights.items()
        }
        if bandwidths is not None:
            scale = bandwidths.kernel.scale
            squares, products = scale * (a * a + b * b), -2 * scale * a * b
        step = chunk_size(6 * m * twice.numel(), device)
        for first in range(0, count, step):
            some = slice(first, first + step)
            cosines = product(u[:, some, rows], u[:, some, columns].mT)
            if bandwidths is not None:
                q = torch.addcmul(squares, products, cosines)
                for k, values in enumerate(_each(bandwidths, q)):
                    kernels[:, some, k] += product(values.flatten(2), twice.view(-1, 1))[..., 0]
            powers = cosines = cosines.flatten(2)
            for p in range(2, max(weights, default=0) + 1):
                powers = cosines * cosines if p == 2 else powers.mul_(cosines)
                if p in of_pairs:
                    by_power[p][:, some] += product(powers, of_pairs[p])
    return kernels, by_power


def _each(bandwidths: BandwidthSet, q: Tensor) -> Iterator[Tensor]:
    """`bandwidths.values`, by a quicker way if each bandwidth is half the one before."""
    if bandwidths.halving:
        return bandwidths.kernel.halvings(q, len(bandwidths))
    return bandwidths.values(q)


def earlier_height(n: int, device: torch.device) -> int:
    """How many rows `totals_of_earlier_rows` takes at a time."""
    return min(panel_rows(n, 1, device), tile_rows(device) // 8, chunk_size(4 * n, device))


def totals_of_earlier_rows(u: Tensor) -> Tensor:
    """For each row j of directions `(m, n, d)`, four sums over i < j of their cosines c.

    They are `(4, m, n)`: Σ c², Σ i c², Σ c³ and Σ c⁴.
    """
    (m, n, _), height = u.shape, earlier_height(u.shape[1], u.device)
    sums, places = u.new_empty(4, m, n), torch.arange(n, dtype=u.dtype, device=u.device)
    for start in range(0, n, height):
        rows = slice(start, start + height)
        cosines = u[:, rows] @ u[:, : rows.stop].mT
        cosines[..., start:].tril_(-1)
        squares = cosines.square()
        sums[0, :, rows] = squares.sum(-1)
        sums[2, :, rows] = cosines.mul_(squares).sum(-1)
        sums[3, :, rows] = norm(squares).square()
        sums[1, :, rows] = squares.mul_(places[: rows.stop]).sum(-1)
    return sums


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
