"""Sums of kernels between bins of rows, such as bundles of whole groups."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import widen
from .._data.groups import Numbers
from .._kernels.bandwidth import BandwidthSet
from .tiles import ALL_ROWS, Polynomials, paired_terms, tiles


def between_bins(
    z: Tensor,
    bandwidths: BandwidthSet,
    members: Tensor,
    weighted: Sequence[tuple[int, Tensor]] = (),
    compiled: bool = False,
) -> Tensor:
    """Σ Wₐᵢ Kᵢⱼ W_bⱼ over i ≠ j, `(m, kernels, bins, bins)`, for rows `(m, n, d)` in bandwidths.

    For the kernel at each bandwidth, W is `members` `(bins, n)`. Each of `weighted` adds a kernel:
    the monic Gegenbauer polynomial of a degree, less its constant, with its own W `(m, bins, n)`.
    """
    k, degrees = len(bandwidths), [*dict.fromkeys(degree for degree, _ in weighted)]
    sums = widen(z.new_zeros(len(z), k + len(weighted), len(members), len(members)))
    # For each band of the tiles: the kernels that it adds to, with their W.
    takers = [[(i, members)] for i in range(k)]
    takers += [[(k + i, w) for i, (own, w) in enumerate(weighted) if own == x] for x in degrees]

    polynomials = [[(degree, None)] for degree in degrees]
    for tile in tiles(
        (z[:, None],), bandwidths, _whole, polynomials=polynomials, compiled=compiled
    ):
        for band, values in zip(takers[tile.bands], tile.kept[0][:, :, 0].unbind(1), strict=True):
            for i, w in band:
                left = w.narrow(-1, tile.row, values.shape[1])
                right = w.narrow(-1, tile.column, values.shape[2])
                sums[:, i].add_(left @ values @ right.mT, alpha=tile.copies)
    return sums.lerp(sums.mT, 0.5)


def _whole(values: Tensor) -> tuple[Tensor]:
    return (values,)


class BinnedTerms(NamedTuple):
    """The swap test's terms between bins, `(m, k, bins, bins)`, for rows x and their twins t.

        Gᵢⱼ = K(xᵢ, xⱼ) − K(xᵢ, tⱼ) − K(tᵢ, xⱼ) + K(tᵢ, tⱼ)
        Lᵢⱼ = K(xᵢ, xⱼ) + K(xᵢ, tⱼ) − K(tᵢ, xⱼ) − K(tᵢ, tⱼ)

    Only tiles on and above the diagonal are added, so these are halves: G is `g + g.mT`, and L is
    `cross + cross_mirrored.mT`. The last two are `None` if L is not wanted.
    """

    g: Tensor
    cross: Tensor | None
    cross_mirrored: Tensor | None


class _Panel(NamedTuple):
    """The rows on one side of a tile, `(blocks, size)`.

    Attributes:
        bins, span: the ranges that their bins and their groups lie in.
        has: `(blocks, size, bins)`, 1 where a row is in a bin.
    """

    bins: slice
    has: Tensor
    groups: Tensor
    span: range


def add_binned_terms(
    terms: BinnedTerms,
    sides: Sequence[Tensor],
    bins: Numbers,
    groups: Numbers,
    bandwidths: BandwidthSet,
    polynomials: Polynomials = (),
    strip: slice = ALL_ROWS,
    compiled: bool = False,
) -> Tensor:
    """Add the pairs from different groups. Return Σⱼ Gᵢⱼ at the bandwidths, `(m, k, blocks, n)`.

    The `sides` are x and t `(m, blocks, n, d)`. It is quickest if the rows are sorted by their
    bins and groups `(blocks, n)`, since a tile then meets few of either.
    """
    z, targets = sides[0], [half for half in terms if half is not None]

    @functools.cache
    def panel(start: int, size: int) -> _Panel:
        rows = slice(start, start + size)
        met = slice(int(bins.host[:, rows].min()), int(bins.host[:, rows].max()) + 1)
        has = bins.device[:, rows, None] == torch.arange(met.start, met.stop, device=z.device)
        span = range(groups.host[:, rows].min(), groups.host[:, rows].max() + 1)
        return _Panel(met, has.to(z.dtype), groups.device[:, rows], span)

    row_sums = widen(z.new_zeros(*terms.g.shape[:2], *z.shape[1:3]))
    reduce = _g_alone if terms.cross is None else _g_and_cross_terms
    for tile in tiles(
        sides, bandwidths, reduce, polynomials=polynomials, strip=strip, compiled=compiled
    ):
        g = tile.kept[0]
        top, side = panel(tile.row, g.shape[-2]), panel(tile.column, g.shape[-1])
        if side.span.start < top.span.stop and top.span.start < side.span.stop:
            apart = (top.groups[..., None] != side.groups[:, None]).to(z.dtype)
            for values in tile.kept:
                values.mul_(apart)
        by_bin = (torch.stack([top.has.mT @ values for values in tile.kept]) @ side.has).sum(3)
        for target, sums in zip(targets, by_bin, strict=True):
            target[:, tile.bands, top.bins, side.bins].add_(sums, alpha=tile.copies / 2)
        if (tile.bands.start or 0) < len(bandwidths):
            tile.add_margins(row_sums, g.sum(-1), g)
    return row_sums[:, : len(bandwidths)]


def _g_alone(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    return paired_terms(xx, xt, tx, tt)[:1]


def _g_and_cross_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    """G, L and Lᵀ."""
    g, against_twins = paired_terms(xx, xt, tx, tt)
    return g, g.add(against_twins, alpha=2), g.add(tx - tt, alpha=2)
