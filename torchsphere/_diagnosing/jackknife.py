"""ζ and the scores of one data set, with each of some bundles of its rows left out in turn.

If the rows have `groups`, those are the bundles. Otherwise they come in random order, and row i is
in bundle i mod `bundles`, except for a remainder that is never left out: IsoScore and RankMe depend
on n, so the bundles should be exactly as large.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.lapack import eigh
from .._base.numerics import in_units_of, norm, radii, unit_rows, widen
from .._base.progress import Advance
from .._data.group_moments import group_moments
from .._data.moments import Frame, MomentSums
from .._data.rows import Rows
from .._kernels.bandwidth import RULES
from .._kernels.interpolation import Grid
from .._kernels.kernels import KERNELS
from .._kernels.quadrature import Angles
from .._pairs.tiles import cosine_tiles, squared_distances
from .scores import scores_of

_ALL_PAIRS, _BLOCK = 4096, 2048
_NUDGE = 1.02  # of the bandwidth, for the slope of ζ
_ROOM = 4  # above d, where the effective dimension's cap would hide its error


class Replicates(NamedTuple):
    """Estimates `(k,)`, and deviations `(k, bundles)` whose norm is the standard error."""

    estimate: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, estimate: Tensor, left_out: Tensor, rows: Rows) -> "Replicates":
        bundles = left_out.shape[-1]
        n = rows.n if rows.groups is None else bundles
        scale = math.sqrt((n / (n // bundles) - 1) / (bundles - 1) * (1 - 1 / bundles))
        return cls(estimate, scale * (left_out - left_out.mean(-1, keepdim=True)))


def zeta_replicates(rows: Rows, bundles: int) -> Replicates:
    """The analytic ζ̂ at the median rule. Beyond some thousands of rows, it is in blocks."""
    n, r = rows.n, rows.per_row(radii)[0]
    bundle, sigma = _bundles(rows, bundles), RULES["median"](r, rows.d)
    members = torch.nn.functional.one_hot(bundle, bundles + 1).to(rows.dtype)
    # At σ, at the nudged σ, and the number of pairs.
    sums = r.new_zeros(3, bundles + 1, bundles + 1)
    blocks = 1 if n <= _ALL_PAIRS else n // _BLOCK
    for block in range(blocks):
        span = slice(block * n // blocks, (block + 1) * n // blocks)
        z = in_units_of(sigma[None], rows.take(span), rows.dtype)
        sums[:2] += _between_bundles(z, members[span])
        sizes = widen(members[span].sum(0))
        sums[2] += sizes[:, None] * sizes - sizes.diag()

    if rows.groups is not None:
        sums.diagonal(dim1=1, dim2=2).zero_()
    total = sums.sum((1, 2))
    rest = total[:, None] - 2 * sums.sum(1) + sums.diagonal(dim1=1, dim2=2)
    zeta, nudged = total[:2] / total[2]
    # The bandwidth is estimated too.
    sigmas = torch.stack([RULES["median"](r[bundle != g], rows.d) for g in range(bundles)])
    moved = (nudged - zeta) / math.log(_NUDGE) * (sigmas / sigma).log()
    return Replicates.of(zeta[None], ((rest[0] / rest[2])[:bundles] + moved)[None], rows)


def _between_bundles(z: Tensor, members: Tensor) -> Tensor:
    """Σ K − K̄ over the pairs of rows `(1, n, d)` in each two bundles, at σ and at the nudged σ."""
    d, kernel, norms = z.shape[2], KERNELS["gaussian"], norm(z)
    grid, angles = Grid.of(widen(norms), d, z.dtype), Angles.of(d, z.dtype, z.device)
    seen, zooms = widen(z.new_zeros(2, members.shape[1], members.shape[1])), (1, 1 / _NUDGE)
    for rows, columns, cos in cosine_tiles(unit_rows(z)):
        distances = squared_distances(norms[:, rows], norms[:, columns], cos)[0]
        for total, zoom in zip(seen, zooms, strict=True):
            values = kernel(distances * (kernel.scale * zoom**2))
            if rows == columns:
                values.diagonal().zero_()
            sums = widen(members[rows]).T @ widen(values @ members[columns])
            total += sums if rows == columns else sums + sums.T
    basis, members = grid.basis[0], widen(members)
    for total, zoom in zip(seen, zooms, strict=True):
        table, grouped = angles.table(kernel, grid.nodes * zoom, None)[0], members.T @ basis
        total -= grouped @ table @ grouped.T - (members.T @ (basis @ table * basis).sum(-1)).diag()
    return seen


def score_replicates(rows: Rows, bundles: int, advance: Advance) -> Replicates:
    """The `SCORES`."""
    n, d = rows.n, rows.d
    if n < d:  # the same inner products, in n dimensions
        x = widen(rows.take(slice(0, n))[0])
        x = x / x.abs().max().clamp(min=torch.finfo(x.dtype).tiny)
        squares, coordinates = eigh(x @ x.T)
        x = coordinates * squares.clamp(min=0).sqrt() * x.any(1, keepdim=True)
        rows = replace(Rows.of(x), groups=rows.groups)
    frame = Frame.of(rows.pieces(), n)
    whole = MomentSums.of(rows.pieces(), frame)
    bundle = _bundles(rows, bundles)
    left_out = []
    for g in range(bundles):
        rest = whole.less(MomentSums.of(rows.only((bundle == g).nonzero().T).pieces(), frame))
        left_out.append(scores_of(rest.scatter(frame), n - n // bundles, d, _ROOM * d)[0])
        advance(1 / bundles)
    return Replicates.of(
        scores_of(whole.scatter(frame), n, d, d)[0], torch.stack(left_out, 1), rows
    )


def between_replicates(rows: Rows, bundles: int) -> Replicates:
    """The first two `SCORES`, from the pairs between the rows' groups."""
    assert rows.groups is not None
    between = group_moments(rows, rows.groups)[1]
    left_out = torch.stack([between.scores(_ROOM * rows.d, g)[0] for g in range(bundles)], 1)
    return Replicates.of(between.scores(rows.d)[0], left_out, rows)


def _bundles(rows: Rows, bundles: int) -> Tensor:
    if rows.groups is not None:
        return torch.from_numpy(rows.groups).to(rows.device)
    numbers = torch.arange(rows.n, device=rows.device)
    return (numbers % bundles).masked_fill(numbers >= rows.n - rows.n % bundles, bundles)
