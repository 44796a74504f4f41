"""The density of the other rows at each row, and the pull that its logarithm exerts on them.

The kernel's input is `offsets[i] + offsets[j] − 2 · scale · zᵢ·zⱼ`. An offset is scale · ‖z‖², or
far more for a row that must not count. All sums are over j ≠ i.
"""

import itertools
from collections.abc import Iterator
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from .._base.workspace import chunk_size, tile_rows
from .tiles import inner_products

Region: TypeAlias = tuple[slice, slice, slice]  # some data sets, rows and columns


class Density(Protocol):
    """A kernel K of `scale` · q. Its slope times `steepness` is −2 dK/dq."""

    scale: float
    epsilon: float
    steepness: float

    def with_slope(self, u: Tensor) -> tuple[Tensor, Tensor]: ...


class DensityTiles:
    """The pairs of rows `(m, n, d)` in some `regions` on and above the diagonal, and their mirrors.

    `pull` must follow `densities`, since it uses up the tiles that were kept if they are few.
    """

    def __init__(self, z: Tensor, offsets: Tensor, kernel: Density, regions: list[Region]) -> None:
        self._z, self._offsets, self._kernel, self._regions = z, offsets, kernel, regions
        self._few = len(z) * z.shape[1] ** 2 <= 4 * tile_rows(z.device) ** 2
        self._kept: list[tuple[slice, slice, slice, Tensor]] = []

    def densities(self) -> Tensor:
        """aᵢ = Σⱼ K(zᵢ, zⱼ)."""
        a = torch.zeros_like(self._offsets)
        for sets, rows, columns, values, slopes in self._tiles():
            if self._few:
                self._kept.append((sets, rows, columns, slopes))
            a[sets, rows] += values.sum(2)
            if rows != columns:
                a[sets, columns] += values.sum(1)
        return a

    def pull(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Σⱼ (wᵢ + wⱼ) K′ᵢⱼ (zⱼ − zᵢ) in two terms: the sum over the zⱼ, and the factor on −zᵢ."""
        z, toward, total = self._z, torch.zeros_like(self._z), torch.zeros_like(w)
        for sets, rows, columns, *_, slopes in self._kept if self._few else self._tiles():
            weighted = slopes.mul_(w[sets, rows, None] + w[sets, None, columns])
            toward[sets, rows] += weighted @ z[sets, columns]
            total[sets, rows] += weighted.sum(2)
            if rows != columns:
                toward[sets, columns] += weighted.mT @ z[sets, rows]
                total[sets, columns] += weighted.sum(1)
        return toward, total

    def _tiles(self) -> Iterator[tuple[slice, slice, slice, Tensor, Tensor]]:
        """The sets, rows, columns, values and slopes of each."""
        z, offsets, kernel = self._z, self._offsets, self._kernel
        n, size = z.shape[1], tile_rows(z.device) // 2
        for own_sets, upper, lower in self._regions:
            for sets, rows, columns in itertools.product(
                spans(own_sets, chunk_size(4 * min(n, size) ** 2, z.device)),
                spans(upper, size),
                spans(lower, size),
            ):
                if rows.start <= columns.start:
                    products = inner_products(z[sets, rows], z[sets, columns], None)
                    u = torch.add(offsets[sets, None, columns], products, alpha=-2 * kernel.scale)
                    values, slopes = kernel.with_slope(u.add_(offsets[sets, rows, None]))
                    for tile in (values, slopes) if rows == columns else ():
                        tile.diagonal(dim1=1, dim2=2).zero_()
                    yield sets, rows, columns, values, slopes


def log_slope(sums: Tensor, kernel: Density) -> Tensor:
    """The slope of log(ε + sums), times the factor that the kernel's own slopes lack."""
    return kernel.steepness / (sums + kernel.epsilon)


def rotated_densities(
    r: Tensor,
    offsets: Tensor,
    cosines: Tensor,
    kernel: Density,
    wanted: slice,
    differentiate: bool,
) -> tuple[Tensor, Tensor]:
    """bᵢ = Σⱼ K(rᵢ² + rⱼ² − 2 rᵢ rⱼ cᵢⱼ) for the `wanted` rows, and Σ log(ε + bᵢ)'s slopes in r.

    Minus half of a pair's squared distance has the slope cᵢⱼ rⱼ − rᵢ in rᵢ, and cᵢⱼ rᵢ − rⱼ in rⱼ.
    """
    (m, n), b, slope = r.shape, torch.zeros_like(r), torch.zeros_like(r)
    height = min(n, chunk_size(4 * n, r.device))
    for sets, rows in itertools.product(
        spans(slice(0, m), chunk_size(4 * height * n, r.device)), spans(wanted, height)
    ):
        c, r_i, r_j = cosines[sets, rows], r[sets, rows, None], r[sets, None]
        u = (r_i * (-2 * kernel.scale) * r_j).mul_(c).add_(offsets[sets, None])
        values, slopes = kernel.with_slope(u.add_(offsets[sets, rows, None]))
        for tile in (values, slopes):
            tile.diagonal(rows.start, 1, 2).zero_()
        b[sets, rows] = sums = values.sum(2)
        if differentiate:
            w, sums = log_slope(sums, kernel)[:, None], sums if slopes is values else slopes.sum(2)
            slope[sets] -= (r_j * (w @ slopes))[:, 0]
            along = slopes.mul_(c)
            slope[sets] += (w * r_i.mT @ along)[:, 0]
            slope[sets, rows] += (w * (r_j @ along.mT - r_i.mT * sums[:, None]))[:, 0]
    return b, slope


def spans(whole: slice, size: int) -> list[slice]:
    return [slice(at, min(at + size, whole.stop)) for at in range(whole.start, whole.stop, size)]
