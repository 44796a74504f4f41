"""The fold: all tiles of G, added into one small matrix.

Swapping a row with its twin negates that row and column of G. If rows i, i + b, i + 2b, … always
swap together, only the sum of G's b×b tiles matters. Such swaps form a subgroup, so the level
stays exact. All pairs, blocks, streams and ranks differ only in which tiles they add.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import wide_dtype
from ..base.progress import Advance, ignore
from ..kernel.tiles import KernelBank, count_tiles, tiles
from . import u_statistic


@dataclass(frozen=True)
class Fold:
    """Sums of G for m data sets and k bandwidths. Folds of disjoint pairs add.

    Attributes:
        matrix: `(m, k, submatrices, b, b)`. Blocks smaller than the fold take turns along the
            diagonal of a larger matrix, so there are always enough signs.
        sums: the `u_statistic` summary of the same terms.
    """

    matrix: Tensor
    sums: Tensor

    @classmethod
    def empty(cls, sigma: Tensor, n: int, block: int, size: int, dtype: torch.dtype) -> "Fold":
        """A fold with about `size` signs, for `n` rows in blocks of `block`."""
        shape, device = sigma.shape, sigma.device
        side = min(block, size)
        submatrices = min(-(-size // side), -(-(n - 1) // block))
        return cls(
            torch.zeros(*shape, submatrices, side, side, dtype=dtype, device=device),
            torch.zeros(*shape, u_statistic.SIZE, dtype=wide_dtype(device), device=device),
        )

    def add(
        self,
        z: Tensor,
        twins: Tensor,
        bank: KernelBank,
        first_block: int,
        team: Ranks,
        advance: Advance = ignore,
    ) -> None:
        """Add the pairs inside consecutive blocks `(m, blocks, n, d)`, shared among `team`."""
        # A row that is its own twin adds nothing wherever it lies. At the origin that is exact.
        fixed = (z == twins).all(-1, keepdim=True)
        if fixed.any():
            z, twins = z.masked_fill(fixed, 0), twins.masked_fill(fixed, 0)

        row_sums = self.sums.new_zeros(*bank.sigma.shape, *z.shape[1:3])
        step = team.size / (len(bank) * count_tiles(z.shape[2], 2, z.device))
        for tile in tiles((z, twins), bank, team):
            tile.add_row_sums(row_sums)
            offsets = (first_block, tile.row, tile.column)
            _add_wrapped(self.matrix[:, tile.band], tile.terms, offsets, tile.copies)
            advance(step)
        row_sums = team.sum(row_sums)
        if team.rank == 0:
            self.sums.add_(u_statistic.summarise(row_sums))

    def joined(self, ranks: Ranks) -> "Fold":
        """The sum of all ranks' folds."""
        return Fold(ranks.sum(self.matrix), ranks.sum(self.sums))

    def trimmed(self, n: int) -> "Fold":
        """Without the signs that the first `n` rows do not reach."""
        submatrices = -(-(n - 1) // self.matrix.shape[-1])
        return Fold(self.matrix[:, :, :submatrices, :n, :n], self.sums)


def _add_wrapped(target: Tensor, tile: Tensor, offsets: tuple[int, ...], copies: int) -> None:
    """Add `tile` at `offsets` in the last dimensions of `target`, wrapping around its edges."""
    for dim, offset in enumerate(offsets, -len(offsets)):
        period, size = target.shape[dim], tile.shape[dim]
        before = offset % period
        after = -(before + size) % period
        if before + size <= period:
            target = target.narrow(dim, before, size)
            continue
        if before or after:
            tile = torch.nn.functional.pad(tile, (0, 0) * (-dim - 1) + (before, after))
        tile = tile.unflatten(dim, (-1, period)).sum(dim - 1)
    target.add_(tile, alpha=copies)
