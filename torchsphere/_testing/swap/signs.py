"""Which rows share a sign, and so always swap together."""

from typing import NamedTuple

from torch import Tensor

from ..._pairs.fold import wrapped

OMNIBUS_SIGNS = 64


class Signs(NamedTuple):
    """Row i of block j has the sign numbered (j mod `submatrices`, i mod `side`).

    Blocks with fewer rows than the signs wanted take turns along the diagonal of a larger matrix.
    """

    submatrices: int
    side: int

    @classmethod
    def of(cls, n: int, block: int, signs: int) -> "Signs":
        """About `signs` signs, for `n` rows in blocks of `block`."""
        side = min(block, signs)
        return cls(min(-(-signs // side), -(-(n - 1) // block)), side)

    def coarser(self, signs: int) -> "Signs":
        """The signs that wrap these again, down to about `signs` signs."""
        side = min(self.side, signs)
        return Signs(min(self.submatrices, -(-signs // side)), side)

    @property
    def signs(self) -> int:
        return self.submatrices * self.side

    def arrange(self, x: Tensor, first_block: int = 0) -> Tensor:
        """Rows `(..., blocks, n, d)` as `(..., a, b, submatrices, side, d)`, padded with zeros."""
        x = wrapped(wrapped(x, -2, self.side, 0), -4, self.submatrices, first_block)
        return x.transpose(-4, -3)

    def total(self, x: Tensor, axes: int) -> Tensor:
        """Add up the sums of finer signs, `(..., submatrices)` and then `axes` sides."""
        for dim, period in enumerate((self.submatrices, *[self.side] * axes), -1 - axes):
            turns, rest = divmod(x.shape[dim], period)
            if (turns, rest) != (1, 0):
                whole, last = x.split([turns * period, rest], dim)
                x = whole.unflatten(dim, (turns, period)).sum(dim - 1)
                x.narrow(dim, 0, rest).add_(last)
        return x
