"""The analytic ζ̂, split by the degree of spherical harmonics.

A radial kernel expands as K = Σₗ Nₗ aₗ(r, s) Pₗ(cos θ), where Pₗ is the Gegenbauer polynomial with
Pₗ(1) = 1, Nₗ counts the harmonics of degree l, and aₗ = E[K Pₗ]. Degree 0 is K̄. Every degree is
itself a positive definite kernel, so its share of ζ is never negative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.numerics import directions, norm, widen
from ..base.workspace import fitting
from ..kernel.interpolation import Grid
from ..kernel.kernels import Kernel
from ..kernel.quadrature import Angles


class Split(NamedTuple):
    """Degree 1, degree 2 and the rest, for m data sets.

    Attributes:
        scores: `(m, n, 3)`. Each row's mean term. A part is the mean of its scores.
        noise: `(m, 3)`. The standard deviation that each part has if it is really zero.
        offset_direction: `(m, d)`.
        axes: `(m, min(n, d), d)`, the most distorted first.
        spread: `(m, min(n, d))`. The second moment along each axis over that of a spherical law.
    """

    scores: Tensor
    noise: Tensor
    offset_direction: Tensor
    axes: Tensor
    spread: Tensor


def split(z: Tensor, kernel: Kernel, wide: Tensor | None, dtype: torch.dtype) -> Split:
    """Split the estimate for rows `(m, n, d)` in bandwidths, at the accuracy of `dtype`."""
    m, n, d = z.shape
    z = widen(z)
    r, u = norm(z), directions(z)
    angles, grid = Angles.of(d, z.dtype, z.device), Grid.of(r, d, dtype)
    cosines = 1 - 2 * angles.haversine
    projections = torch.stack([torch.ones_like(cosines), *_zonal(cosines, d)], -1)
    projections = projections * angles.weights[:, None]
    tables = angles.table(kernel, grid.nodes, wide, lambda k: k @ projections).unbind(-1)
    counts = (d, (d + 2) * (d - 1) / 2)

    scores, squares = z.new_empty(m, n, 3), z.new_zeros(m, 3)
    step = fitting(m * n, z.device)
    for start in range(0, n, step):
        rows = slice(start, start + step)
        cos = u[:, rows] @ u.mT
        a, b = r[:, rows, None], r[:, None]
        rest = kernel(kernel.scale * ((a - b) ** 2 + 2 * a * b * (1 - cos)), wide)
        rest -= grid.matrix(tables[0], rows)
        first, second = (
            count * grid.matrix(table, rows) * zonal
            for count, table, zonal in zip(counts, tables[1:], _zonal(cos, d), strict=True)
        )
        for part, terms in enumerate((first, second, rest - first - second)):
            terms.diagonal(start, 1, 2).zero_()
            scores[:, rows, part] = terms.sum(-1) / (n - 1)
            squares[:, part] += terms.square().sum((1, 2))

    # A row counts toward a direction as much as the kernel can tell directions apart at its radius.
    weights = [((grid.basis @ t * grid.basis).sum(-1)).clamp(min=0).sqrt() for t in tables[1:]]
    offset = directions((weights[0][..., None] * u).sum(1))
    noise = (2 * squares).sqrt() / (n * (n - 1))
    return Split(scores, noise, offset, *_axes(u, weights[1]))


def _zonal(cos: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """P₁ and P₂."""
    return cos, (d * cos**2 - 1) / (d - 1)


def _axes(u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The principal axes of weighted directions, sorted by how far their spread is from 1."""
    _, singular, axes = torch.linalg.svd(weights.sqrt()[..., None] * u, full_matrices=False)
    total = singular.square().sum(-1, keepdim=True)
    spread = torch.where(total > 0, u.shape[-1] * singular.square() / total, 1)
    order = (spread - 1).abs().argsort(descending=True, stable=True)
    axes = axes.take_along_dim(order[..., None], 1)
    leading = axes.gather(-1, axes.abs().argmax(-1, keepdim=True))
    return axes * leading.sign(), spread.gather(-1, order)
