"""ζ and the scores of one data set, with each of some bundles of its rows left out in turn."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.lapack import eigh
from .._base.numerics import in_units_of, norm, radii, widen
from .._base.progress import Advance
from .._data.bundles import Bundles
from .._data.group_moments import group_moments
from .._data.moments import Frame, MomentSums
from .._data.rows import Rows
from .._kernels.bandwidth import RULES, BandwidthSet
from .._kernels.interpolation import Grid
from .._kernels.kernels import KERNELS
from .._kernels.quadrature import Angles
from .._pairs.bins import between_bins
from .scores import scores_of

_ALL_PAIRS, _BLOCK = 4096, 2048
_NUDGE = 1.02  # of the bandwidth, for the slope of ζ
_ROOM = 4  # above d, where the effective dimension's cap would hide its error


class Replicates(NamedTuple):
    """Estimates `(k,)`, and deviations `(k, bundles)` whose norm is the standard error."""

    estimate: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, estimate: Tensor, left_out: Tensor, bundles: Bundles) -> "Replicates":
        count = bundles.count
        n = count if bundles.of_groups else len(bundles.numbers)
        scale = math.sqrt((n / (n // count) - 1) / (count - 1) * (1 - 1 / count))
        return cls(estimate, scale * (left_out - left_out.mean(-1, keepdim=True)))


def zeta_replicates(rows: Rows, bundles: Bundles) -> Replicates:
    """The analytic ζ̂ at the median rule. Beyond some thousands of rows, it is in blocks."""
    n, r = rows.n, rows.per_row(radii)[0]
    count, sigma = bundles.count, RULES["median"](r, rows.d)
    members = bundles.members(r.to(rows.dtype), rest=True).T
    # At σ, at the nudged σ, and the number of pairs.
    sums = r.new_zeros(3, count + 1, count + 1)
    blocks = 1 if n <= _ALL_PAIRS else n // _BLOCK
    for block in range(blocks):
        span = slice(block * n // blocks, (block + 1) * n // blocks)
        z = in_units_of(sigma[None], rows.take(span), rows.dtype)
        sums[:2] += _between_bundles(z, members[span])
        sizes = widen(members[span].sum(0))
        sums[2] += sizes[:, None] * sizes - sizes.diag()

    if bundles.of_groups:
        sums.diagonal(dim1=1, dim2=2).zero_()
    total = sums.sum((1, 2))
    rest = total[:, None] - 2 * sums.sum(1) + sums.diagonal(dim1=1, dim2=2)
    zeta, nudged = total[:2] / total[2]
    # The bandwidth is estimated too.
    sigmas = torch.stack([RULES["median"](r[member == 0], rows.d) for member in members.T[:count]])
    moved = (nudged - zeta) / math.log(_NUDGE) * (sigmas / sigma).log()
    return Replicates.of(zeta[None], ((rest[0] / rest[2])[:count] + moved)[None], bundles)


def _between_bundles(z: Tensor, members: Tensor) -> Tensor:
    """Σ K − K̄ over the pairs of rows `(1, n, d)` in each two bundles, at σ and at the nudged σ."""
    d, kernel, norms = z.shape[2], KERNELS["gaussian"], norm(z)
    grid, angles = Grid.of(widen(norms), d, z.dtype), Angles.of(d, z.dtype, z.device)
    zooms, sigma = (1, 1 / _NUDGE), widen(z.new_ones(1, 2))
    sigma[:, 0] /= _NUDGE  # the rows come in units of the wider one
    both = BandwidthSet(kernel, sigma, torch.zeros_like(sigma, dtype=torch.bool), halving=False)
    seen = between_bins(z / _NUDGE, both, members.T)[0]
    basis, members = grid.basis[0], widen(members)
    for total, zoom in zip(seen, zooms, strict=True):
        table, grouped = angles.table(kernel, grid.nodes * zoom, None)[0], members.T @ basis
        total -= grouped @ table @ grouped.T - (members.T @ (basis @ table * basis).sum(-1)).diag()
    return seen


def score_replicates(rows: Rows, bundles: Bundles, advance: Advance) -> Replicates:
    """The `SCORES`."""
    n, d = rows.n, rows.d
    if n < d:  # the same inner products, in n dimensions
        x = widen(rows.take(slice(0, n))[0])
        x = x / x.abs().max().clamp(min=torch.finfo(x.dtype).tiny)
        squares, coordinates = eigh(x @ x.T)
        x = coordinates * squares.clamp(min=0).sqrt() * x.any(1, keepdim=True)
        rows = Rows.of(x)
    frame = Frame.of(rows.pieces(), n)
    whole = MomentSums.of(rows.pieces(), frame)
    count, left_out = bundles.count, []
    for member in bundles.members(frame.mean.bool()):
        rest = whole.less(MomentSums.of(rows.only(member.nonzero().T).pieces(), frame))
        left_out.append(scores_of(rest.scatter(frame), n - n // count, d, _ROOM * d)[0])
        advance(1 / count)
    return Replicates.of(
        scores_of(whole.scatter(frame), n, d, d)[0], torch.stack(left_out, 1), bundles
    )


def between_replicates(rows: Rows, bundles: Bundles) -> Replicates:
    """The first two `SCORES`, from the pairs between the bundles."""
    between = group_moments(rows, bundles)[1]
    left_out = [between.scores(_ROOM * rows.d, bundle)[0] for bundle in range(bundles.count)]
    return Replicates.of(between.scores(rows.d)[0], torch.stack(left_out, 1), bundles)
