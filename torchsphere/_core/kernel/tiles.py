"""The upper triangle of a kernel matrix, one tile at a time.

Rows come as one side (the observations) or two (the observations and their twins), each of shape
`(..., n, d)` and in units of the bandwidth.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import norm, unit_rows
from ..base.workspace import panel_rows
from .bank import KernelBank
from .products import inner_products

Reduce: TypeAlias = Callable[..., tuple[Tensor, ...]]


class Tile(NamedTuple):
    """What is kept of kernel `band` on the pairs from (`row`, `column`) on."""

    band: int
    row: int
    column: int
    kept: tuple[Tensor, ...]

    @property
    def copies(self) -> int:
        """A tile off the diagonal also stands for its mirror image."""
        return 1 if self.row == self.column else 2

    def add_margins(self, sums: Tensor, along_rows: Tensor, along_columns: Tensor) -> None:
        """Add the tile's sums for each row, and its mirror image's, to `sums` `(m, k, ..., n)`."""
        own = sums[:, self.band]
        own.narrow(-1, self.row, along_rows.shape[-1]).add_(along_rows)
        if self.copies == 2:
            own.narrow(-1, self.column, along_columns.shape[-1]).add_(along_columns)


def panel(parts: Sequence[Tensor]) -> Tensor:
    """Some rows of each side, stacked, each as [z, 1, ‖z‖²]."""
    z = parts[0] if len(parts) == 1 else torch.cat(list(parts), -2)
    squares = norm(z).square()[..., None]
    return torch.cat([z, torch.ones_like(squares), squares], -1)


def _split(sides: Sequence[Tensor], size: int) -> Iterator[tuple[Tensor, ...]]:
    return zip(*[side.split(size, -2) for side in sides], strict=True)


def products(
    cut: list[Tensor],
    team: Ranks,
    on_left: Callable[[Tensor], Tensor] | None = None,
    rows: int | None = None,
) -> Iterator[tuple[int, int, Tensor]]:
    """This rank's inner products between panels i ≤ j, for i below `rows`.

    Each may overwrite the one before.
    """
    job, product = 0, None
    for i, panel in enumerate(cut[:rows]):
        left = panel if on_left is None else on_left(panel)
        for j in range(i, len(cut)):
            if team.owns(job):
                product = inner_products(left, cut[j], product)
                yield i, j, product
            job += 1


def distances(
    cut: list[Tensor], scale: float, team: Ranks, rows: int | None = None
) -> Iterator[tuple[int, int, Tensor]]:
    """`scale` · ‖z − z′‖² between panels, from one matrix product each."""

    def on_left(panel: Tensor) -> Tensor:
        left = panel * (-2 * scale)
        left[..., -2] = panel[..., -1] * scale
        left[..., -1] = scale
        return left

    return products(cut, team, on_left, rows)


def pair_terms(values: Tensor, sides: int, on_diagonal: bool) -> Tensor:
    """Kᵢⱼ for one side, or Gᵢⱼ = K(xᵢ,xⱼ) − K(x′ᵢ,xⱼ) − K(xᵢ,x′ⱼ) + K(x′ᵢ,x′ⱼ); zero for i = j."""
    if sides == 2:
        values = torch.sub(*torch.sub(*values.chunk(2, -2)).chunk(2, -1))
    if on_diagonal:
        values.diagonal(dim1=-2, dim2=-1).zero_()
    return values


def zero_own_pairs(values: Tensor, sides: int) -> None:
    """In a tile on the diagonal, clear the pairs of a row with itself and with its twin."""
    quadrants = values.unflatten(-1, (sides, -1)).unflatten(-3, (sides, -1))
    quadrants.diagonal(dim1=-3, dim2=-1).zero_()


def tiles(
    sides: Sequence[Tensor], bank: KernelBank, team: Ranks, reduce: Reduce, *, cosines: bool = False
) -> Iterator[Tile]:
    """This rank's share of the tiles, at every bandwidth, each passed through `reduce`.

    `reduce` gets the kernel's values, zero for i = j, and must not keep or change them. With
    `cosines`, one more band holds the squared cosines.
    """
    z, kernel = sides[0], bank.kernel
    size, shape = panel_rows(z.shape[-2], len(sides), z.device), (-1, *[1] * (z.ndim - 1))
    each = None
    if not bank.halving:
        each = [(zoom.square().to(z.dtype).view(shape), wide) for zoom, wide in bank.each()]

    def bands(u: Tensor) -> Iterator[Tensor]:
        if each is None:
            return kernel.halvings(u, len(bank))
        return (kernel(u * ratio, wide) for ratio, wide in each)

    if cosines:
        evaluated = _through_cosines(sides, size, kernel.scale, team, bands)
    else:
        found = distances(list(map(panel, _split(sides, size))), kernel.scale, team)
        evaluated = ((i, j, bands(u)) for i, j, u in found)
    for i, j, tile in evaluated:
        for band, values in enumerate(tile):
            if i == j:
                zero_own_pairs(values, len(sides))
            yield Tile(band, i * size, j * size, reduce(values))


def _through_cosines(
    sides: Sequence[Tensor],
    size: int,
    scale: float,
    team: Ranks,
    bands: Callable[[Tensor], Iterator[Tensor]],
) -> Iterator[tuple[int, int, Iterator[Tensor]]]:
    """Distances follow from cosines at any radii, where the converse would cancel badly."""
    cut = [torch.cat(parts, -2) for parts in _split(sides, size)]
    r = [norm(rows)[..., None] for rows in cut]
    for i, j, cos in products(list(map(unit_rows, cut)), team):
        u = torch.addcmul(scale * r[j].mT, cos, -2 * scale * r[i])
        torch.addcmul(scale * r[i] ** 2, u, r[j].mT, out=u)
        yield i, j, itertools.chain(bands(u), [cos.square_()])


def count_tiles(n: int, sides: int, device: torch.device) -> int:
    """How many tiles `tiles` yields for each bandwidth, over the whole team."""
    across = -(-n // panel_rows(n, sides, device))
    return across * (across + 1) // 2
