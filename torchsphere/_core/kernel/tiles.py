"""The upper triangle of a kernel matrix, one tile at a time.

Rows come as one side (the observations) or two (the observations and their twins), each of shape
`(..., n, d)` and in units of the bandwidth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import norm
from ..base.workspace import panel_rows
from .bandwidth import is_wide
from .kernels import Kernel
from .products import inner_products


@dataclass(frozen=True)
class KernelBank:
    """One kernel at k bandwidths for each of m data sets.

    Attributes:
        sigma: the bandwidths, `(m, k)`.
        wide: where to use K − 1 in place of K, `(m, k)`.
    """

    kernel: Kernel
    sigma: Tensor
    wide: Tensor

    @classmethod
    def of(cls, kernel: Kernel, sigma: Tensor, r: Tensor) -> "KernelBank":
        return cls(kernel, sigma, is_wide(r[:, None], sigma))

    def __len__(self) -> int:
        return self.sigma.shape[1]

    @property
    def unit(self) -> Tensor:
        """The bandwidth that the rows are divided by: the widest."""
        return self.sigma.amax(-1)

    def sets(self, which: Tensor) -> "KernelBank":
        return KernelBank(self.kernel, self.sigma[which], self.wide[which])

    def halving(self) -> bool:
        """Whether each bandwidth is half the one before, as with one alone, and none is wide."""
        return torch.equal(self.sigma[:, :-1], 2 * self.sigma[:, 1:]) and not self.wide.any()

    def each(self) -> list[tuple[Tensor, Tensor | None]]:
        """For each bandwidth, how many times it fits in the unit, and its wide sets if any."""
        zooms = (self.unit[:, None] / self.sigma).unbind(-1)
        wides = [wide if wide.any() else None for wide in self.wide.unbind(-1)]
        return list(zip(zooms, wides, strict=True))


class Tile(NamedTuple):
    """The terms of bandwidth `band` for the pairs from (`row`, `column`) on."""

    band: int
    row: int
    column: int
    terms: Tensor

    @property
    def copies(self) -> int:
        """A tile off the diagonal also stands for its mirror image."""
        return 1 if self.row == self.column else 2

    def add_row_sums(self, sums: Tensor) -> None:
        """Add each row's terms to `sums`, of shape `(m, k, ..., n)`."""
        height, width = self.terms.shape[-2:]
        sums[:, self.band, ..., self.row : self.row + height] += self.terms.sum(-1)
        if self.copies == 2:
            sums[:, self.band, ..., self.column : self.column + width] += self.terms.sum(-2)


def panels(sides: Sequence[Tensor], size: int) -> list[Tensor]:
    """Cut the rows into panels of `size`, with the sides stacked and each row as [z, 1, ‖z‖²]."""
    cut = []
    for parts in zip(*[side.split(size, -2) for side in sides], strict=True):
        z = parts[0] if len(parts) == 1 else torch.cat(parts, -2)
        squares = norm(z).square()[..., None]
        cut.append(torch.cat([z, torch.ones_like(squares), squares], -1))
    return cut


def distances(cut: list[Tensor], scale: float, team: Ranks) -> Iterator[tuple[int, int, Tensor]]:
    """`scale` · ‖z − z′‖² between panels i ≤ j, from one matrix product each.

    Each result may overwrite the one before.
    """
    job, product = 0, None
    for i, panel in enumerate(cut):
        left = panel * (-2 * scale)
        left[..., -2] = panel[..., -1] * scale
        left[..., -1] = scale
        for j in range(i, len(cut)):
            if team.owns(job):
                product = inner_products(left, cut[j], product)
                yield i, j, product
            job += 1


def pair_terms(values: Tensor, sides: int, on_diagonal: bool) -> Tensor:
    """Kᵢⱼ for one side, or Gᵢⱼ = K(xᵢ,xⱼ) − K(x′ᵢ,xⱼ) − K(xᵢ,x′ⱼ) + K(x′ᵢ,x′ⱼ); zero for i = j."""
    if sides == 2:
        values = torch.sub(*torch.sub(*values.chunk(2, -2)).chunk(2, -1))
    if on_diagonal:
        values.diagonal(dim1=-2, dim2=-1).zero_()
    return values


def tiles(sides: Sequence[Tensor], bank: KernelBank, team: Ranks) -> Iterator[Tile]:
    """This rank's share of the tiles of `pair_terms`, at every bandwidth. Use each at once."""
    z, kernel = sides[0], bank.kernel
    size = panel_rows(z.shape[-2], len(sides), z.device)
    shape = (-1, *[1] * (z.ndim - 1))
    each = [(zoom.square().to(z.dtype).view(shape), wide) for zoom, wide in bank.each()]
    halving = bank.halving()
    for i, j, u in distances(panels(sides, size), kernel.scale, team):
        if halving:
            evaluated = kernel.halvings(u, len(bank))
        else:
            evaluated = (kernel(u * ratio, wide) for ratio, wide in each)
        for band, values in enumerate(evaluated):
            yield Tile(band, i * size, j * size, pair_terms(values, len(sides), i == j))


def count_tiles(n: int, sides: int, device: torch.device) -> int:
    """How many tiles `tiles` yields for each bandwidth, over the whole team."""
    across = -(-n // panel_rows(n, sides, device))
    return across * (across + 1) // 2
