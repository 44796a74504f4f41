"""The analytic ζ̂, split by the degree of spherical harmonics.

A radial kernel expands as K = Σₗ Nₗ aₗ(r, s) Pₗ(cos θ), where Pₗ is the Gegenbauer polynomial with
Pₗ(1) = 1, Nₗ counts the harmonics of degree l, and aₗ = E[K Pₗ]. Degree 0 is K̄. Every degree is
itself a positive definite kernel, so its share of ζ is never negative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.lapack import eigh, right_svd
from .._base.numerics import directions, norm, radii, widen
from .._kernels.gegenbauer import harmonics, polynomial
from .._kernels.interpolation import Grid
from .._kernels.kernels import Kernel
from .._kernels.quadrature import Angles
from .._pairs.tiles import cosine_tiles, squared_distances


class Split(NamedTuple):
    """Degree 1, degree 2 and the rest, for m data sets.

    Attributes:
        scores: `(m, n, 3)`. Each row's mean term. A part is the mean of its scores.
        noise: `(m, 3)`. The standard deviation that each part has if it is really zero.
        offset_direction: `(m, d)`.
        axes: `(m, min(n, d), d)`, the most distorted first.
        spread: `(m, min(n, d))`. The second moment along each axis, over that of a
            spherical distribution.
    """

    scores: Tensor
    noise: Tensor
    offset_direction: Tensor
    axes: Tensor
    spread: Tensor


def split(
    z: Tensor,
    kernel: Kernel,
    use_expm1: Tensor | None,
    blocks: Sequence[Tensor],
    members: Tensor | None = None,
) -> Split:
    """Split the estimate for rows `(m, n, d)` in bandwidths, over the pairs inside `blocks`.

    Each block lists the numbers of its rows. The pairs stay in the type of `z`. `members` is
    one-hot `(n, bundles)`, if only the pairs between bundles count.
    """
    m, n, d = z.shape
    r, u = radii(z), directions(z).to(z.dtype)
    angles, grid = Angles.of(d, r.dtype, z.device), Grid.of(r, d, z.dtype)
    cosines = 1 - 2 * angles.haversine
    projections = torch.stack([torch.ones_like(cosines), *_first_polynomials(cosines, d)], -1)
    projections = projections * angles.weights[:, None]
    tables = angles.table(kernel, grid.nodes, use_expm1, lambda k: k @ projections).unbind(-1)

    scores, totals, pairs = r.new_empty(m, n, 3), r.new_zeros(()), r.new_zeros(())
    for block in blocks:
        block_grid = Grid(grid.nodes, grid.basis[:, block])
        some = None if members is None else members[block]
        sums, added = _pair_terms(
            u[:, block], r[:, block], block_grid, tables, kernel, use_expm1, some
        )
        partners = len(block) - (
            1 if some is None else widen(some).sum(0).square().sum() / len(block)
        )
        scores[:, block] = sums / partners
        totals = totals + added
        pairs = pairs + len(block) * partners
    squares = totals if members is None else (totals + totals.mT).square().sum((-2, -1)) / 4

    # A row counts toward a direction as much as the kernel can tell directions apart at its radius.
    weights = [((grid.basis @ t * grid.basis).sum(-1)).clamp(min=0).sqrt() for t in tables[1:]]
    offset = directions((weights[0][:, None].to(u.dtype) @ u)[:, 0])
    noise = (2 * squares).sqrt() / pairs
    return Split(scores, noise, offset, *_axes(u, weights[1].to(z.dtype)))


def _pair_terms(
    u: Tensor,
    r: Tensor,
    grid: Grid,
    tables: Sequence[Tensor],
    kernel: Kernel,
    use_expm1: Tensor | None,
    members: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """For each part: each row's sum, and all squared terms' or else that between two bundles."""
    m, n, d = u.shape
    counts = (harmonics(1, d), harmonics(2, d))
    scores = r.new_zeros(m, n, 3)
    pairs_of_bundles = () if members is None else (members.shape[1],) * 2
    totals = r.new_zeros(m, 3, *pairs_of_bundles)
    norms, narrow, narrow_tables = r.to(u.dtype), grid.to(u.dtype), [t.to(u.dtype) for t in tables]
    for rows, columns, cos in cosine_tiles(u):
        distances = squared_distances(norms[:, rows], norms[:, columns], cos)
        rest = kernel(kernel.scale * distances, use_expm1)
        mean, *degrees = (narrow.matrix(table, rows, columns) for table in narrow_tables)
        for terms, count, polynomials in zip(
            degrees, counts, _first_polynomials(cos, d), strict=True
        ):
            rest -= terms.mul_(count * polynomials)
        if members is not None:
            apart = 1 - members[rows] @ members[columns].T
            for terms in (*degrees, rest, mean):
                terms.mul_(apart)
        elif rows == columns:
            for terms in (*degrees, rest, mean):
                terms.diagonal(dim1=1, dim2=2).zero_()
        for part, terms in enumerate([*degrees, rest]):
            scores[:, rows, part] += terms.sum(2)
            if rows != columns:  # the tile stands for its mirror image too
                scores[:, columns, part] += terms.sum(1)
        for part, terms in enumerate([*degrees, rest.sub_(mean)]):
            if members is None:
                total = widen(norm(terms)).square().sum(1)
            else:
                total = members[rows].T @ terms @ members[columns]
            totals[:, part] += (1 if rows == columns else 2) * total
    # K̄ is far larger than the rest, so it is taken off in the accumulation dtype, in linear time.
    scores[..., 2] -= grid.row_sums(tables[0], None if members is None else widen(members))
    return scores, totals


def _first_polynomials(cos: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """P₁ and P₂."""
    return cos, polynomial(2, d, cos, cos.square(), 1, cos.new_ones(()))


def _axes(u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The principal axes of weighted directions, sorted by how far their spread is from 1."""
    weighted = weights.sqrt()[..., None] * u
    if u.shape[1] > 4 * u.shape[2]:  # quicker
        moments, axes = eigh(widen(weighted.mT @ weighted))
        moments, axes = moments.flip(-1).clamp(min=0), axes.mT.flip(-2)
    else:
        singular, axes = right_svd(weighted)
        moments = singular.square()
    total = moments.sum(-1, keepdim=True)
    spread = torch.where(total > 0, u.shape[-1] * moments / total, 1)
    order = (spread - 1).abs().argsort(descending=True, stable=True)
    axes = axes.take_along_dim(order[..., None], 1)
    leading = axes.gather(-1, axes.abs().argmax(-1, keepdim=True))
    return axes * leading.sign(), spread.gather(-1, order)
