"""The swap test's terms, added up by the remainders of their rows' numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.bandwidth import BandwidthSet
from .tiles import ALL_ROWS, Polynomials, paired_terms, tiles


class FoldSums(NamedTuple):
    """For m data sets and k kernels K, between rows x and their twins t. With i ≠ j in one block,

        Gᵢⱼ = K(xᵢ, xⱼ) + K(tᵢ, tⱼ) − K(xᵢ, tⱼ) − K(tᵢ, xⱼ)

    Attributes:
        matrix: `(m, k, submatrices, side, side)`. Its symmetric part has Gᵢⱼ of block b added at
            (b mod submatrices, i mod side, j mod side).
        row_sums: `(m, k, blocks, n)`, Σⱼ Gᵢⱼ.
        against_twins: in the same shape, Σⱼ K(xᵢ, tⱼ) − K(tᵢ, tⱼ), if that is wanted.
    """

    matrix: Tensor
    row_sums: Tensor
    against_twins: Tensor | None


class Blocks(NamedTuple):
    """Rows and their twins `(m, blocks, n, d)`, in units of the widest bandwidth.

    Attributes:
        first: the number of the first block.
        moved: `(m, blocks, n)`, if some rows are their own twins: 0 for those, and else 1. Their
            terms of G are zero, and rounding must not change that.
    """

    z: Tensor
    twins: Tensor
    first: int = 0
    moved: Tensor | None = None


def add_fold(
    sums: FoldSums,
    blocks: Blocks,
    bandwidths: BandwidthSet,
    polynomials: Polynomials = (),
    strip: slice = ALL_ROWS,
    compiled: bool = False,
) -> None:
    """Add the pairs whose earlier row is in the `strip`: the bandwidths, then the polynomials."""
    z, twins, first, moved = blocks
    reduce = _g_and_its_sums if sums.against_twins is None else _with_sums_against_twins
    for tile in tiles(
        (z, twins), bandwidths, reduce, polynomials=polynomials, strip=strip, compiled=compiled
    ):
        g, g_by_row, *against_twins = tile.kept
        if moved is not None:
            g *= moved.narrow(-1, tile.row, g.shape[-2])[:, None, ..., None]
            g *= moved.narrow(-1, tile.column, g.shape[-1])[:, None, :, None]
            g_by_row = g.sum(-1)
        add_wrapped(sums.matrix[:, tile.bands], g, (first, tile.row, tile.column), tile.copies)
        tile.add_margins(sums.row_sums, g_by_row, g)
        if sums.against_twins is not None:
            tile.add_margins(sums.against_twins, *against_twins)


def _g_and_its_sums(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    g, _ = paired_terms(xx, xt, tx, tt)
    return g, g.sum(-1)


def _with_sums_against_twins(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    """Those come twice: for the tile's rows, and for the rows of its mirror image."""
    g, against_twins = paired_terms(xx, xt, tx, tt)
    mirrored = tx.sum(-2, keepdim=True) - tt.sum(-2, keepdim=True)
    return g, g.sum(-1), against_twins.sum(-1), mirrored


def add_wrapped(target: Tensor, tile: Tensor, offsets: tuple[int, ...], copies: int = 1) -> None:
    """Add `tile` at `offsets` in the last dimensions of `target`, wrapping around its edges."""
    for dim, offset in enumerate(offsets, -len(offsets)):
        period, size = target.shape[dim], tile.shape[dim]
        if offset % period + size > period:
            tile = wrapped(tile, dim, period, offset).sum(dim - 1)
        elif size < period:
            target = target.narrow(dim, offset % period, size)
    target.add_(tile, alpha=copies)


def wrapped(x: Tensor, dim: int, period: int, offset: int) -> Tensor:
    """Split a dimension into turns and places in a turn. `x` starts at place `offset`."""
    before = offset % period
    after = -(before + x.shape[dim]) % period
    if before or after:
        x = torch.nn.functional.pad(x, (0, 0) * (-dim - 1) + (before, after))
    return torch.unflatten(x, dim, (-1, period))
