"""The observations that get tested: centered, put in order, and cut into chunks of blocks."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._base.numerics import accumulation_dtype, directions, in_units_of, radii, widen
from .._base.seeds import Seeds
from .._base.workspace import chunk_size, panel_rows
from .arrays import Array
from .rows import Rows

_RADII_READ = 2**20
_CHUNKS_PER_READ = 8


class BlockRange(NamedTuple):
    """Consecutive blocks of one size, processed in one step. Only pairs inside a block count."""

    first: int
    blocks: int
    size: int
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.blocks * self.size)


class Chunk(NamedTuple):
    """The observations of some blocks `(m, blocks, size, d)` in units of the bandwidth.

    `workers` is the ranks that hold this same chunk and divide the work on it, and `weight` is the
    chunk's part in this rank's progress.
    """

    range: BlockRange
    z: Tensor
    twins: Tensor | None
    workers: Ranks
    weight: float


@dataclass(frozen=True)
class Sample:
    """Observation i is row `order[i]` less row `partners[i]`, or less `center`.

    Attributes:
        order: `(m, n)`, or `None` for the rows as they come.
        augmented: twins that the caller fixed, row for row.
        unit: whether only the directions count.
        lengths: if given, `(m, n)`, what the rows' lengths are set to.
        alternate: whether every other row is negated. It needs an `order`.
        units: if the rows have groups, the number of each observation's independent unit `(n,)`,
            counting up from 0. A unit is a group, or the difference of two.
    """

    rows: Rows
    order: Tensor | None = None
    partners: Tensor | None = None
    center: Tensor | None = None
    augmented: Rows | None = None
    unit: bool = False
    alternate: bool = False
    lengths: Tensor | None = None
    units: Array | None = None

    @property
    def n(self) -> int:
        return self.rows.n if self.order is None else self.order.shape[1]

    def part(self, span: slice | Array) -> "Sample":
        """Some of the observations of a shuffled sample."""
        assert self.order is not None
        partners = None if self.partners is None else self.partners[:, span]
        units = None if self.units is None else self.units[span]
        return replace(self, order=self.order[:, span], partners=partners, units=units)

    def by_row(self, values: Tensor) -> Tensor:
        """Values `(m, n)` of the observations, at the rows they came from. Others get the mean."""
        if self.order is None:
            return values
        placed = values.mean(-1, keepdim=True).repeat(1, self.rows.n)
        for index in (self.order, self.partners):
            if index is not None:
                placed.scatter_(1, index.long(), values)
        return placed

    def read(self, span: slice, then: Callable[[Tensor], Tensor]) -> Tensor:
        """Form observations without rounding, a few at a time, and pass them through `then`."""
        x = self.rows.take(span if self.order is None else self.order[:, span])
        origin = None if self.center is None else self.center[:, None].expand_as(x)
        if self.partners is not None:
            origin = self.rows.take(self.partners[:, span])
        lengths = self.lengths
        if lengths is not None:
            lengths = (
                lengths[:, span]
                if self.order is None
                else lengths.gather(1, self.order[:, span].long())
            )
        step, done = chunk_size(self.rows.m * self.rows.d, x.device), []
        for start in range(0, max(1, x.shape[1]), step):
            piece = x[:, start : start + step]
            if origin is not None:
                piece = widen(piece) - origin[:, start : start + step]
            if self.alternate and self.order is not None:
                odd = self.order[:, span][:, start : start + step, None] % 2 == 1
                piece = torch.where(odd, -piece, piece)
            if lengths is not None:
                piece = directions(piece) * lengths[:, start : start + step, None]
            done.append(then(directions(piece) if self.unit else piece))
        return done[0] if len(done) == 1 else torch.cat(done, 1)

    def radii(self) -> Tensor:
        """The observations' lengths `(m, n)` in any order: all of them, or about a million."""
        if self.lengths is not None:
            return self.lengths
        rows, n = self.rows, min(self.n, _RADII_READ)
        norms = torch.zeros(rows.m, n, dtype=accumulation_dtype(rows.device), device=rows.device)
        step, ranks = chunk_size(rows.m * rows.d, rows.device), rows.ranks
        if n == rows.n:  # every row counts as it is, so each rank reads its own in sequence
            local = Sample(rows.local(), center=self.center, unit=self.unit)
            target = norms[:, rows.first_row :]
            for start in range(0, local.n, step):
                span = slice(start, min(local.n, start + step))
                target[:, span] = local.read(span, radii)
        else:
            for turn in range(0, n, step * ranks.size):
                start = min(n, turn + step * ranks.rank)
                span = slice(start, min(n, start + step))
                norms[:, span] = self.read(span, radii)
        return ranks.sum(norms)

    def scaled(self, span: slice, sigma: Tensor) -> list[Tensor]:
        """Some observations divided by `sigma`, and their twins if the caller fixed those."""
        scale = functools.partial(in_units_of, sigma, dtype=self.rows.dtype)
        if self.augmented is None:
            return [self.read(span, scale)]
        twins = Sample(self.augmented, self.order, unit=self.unit)
        return [self.read(span, scale), twins.read(span, scale)]

    def chunks(self, sigma: Tensor, block: int, first_block: int = 0) -> Iterator[Chunk | None]:
        """This rank's share of the observations, divided by `sigma`.

        All pairs is the case of one block, and then every rank gets it. Otherwise the chunks are
        dealt in turn, and a rank that has none left gets `None` until the others are done.
        """
        ranks, ranges = self.rows.ranks, block_ranges(self.n, block, self.rows, first_block)
        workers, dealt = (ranks, Ranks()) if block >= self.n else (Ranks(), ranks)
        # Ranks wait for each other at every read, so they read several chunks at once.
        per_read = (
            1 if dealt.size == 1 else max(1, min(_CHUNKS_PER_READ, len(ranges) // (8 * dealt.size)))
        )
        turns = range(0, len(ranges), per_read * dealt.size)
        for turn in turns:
            local_ranges = ranges[turn + per_read * dealt.rank : turn + per_read * (dealt.rank + 1)]
            span = (
                slice(local_ranges[0].span.start, local_ranges[-1].span.stop)
                if local_ranges
                else slice(0, 0)
            )
            read = self.scaled(span, sigma)
            for block_range in local_ranges:
                part = slice(
                    block_range.span.start - span.start, block_range.span.stop - span.start
                )
                z, *twins = (
                    x[:, part].unflatten(1, (block_range.blocks, block_range.size)) for x in read
                )
                yield Chunk(
                    block_range,
                    z,
                    twins[0] if twins else None,
                    workers,
                    1 / (per_read * len(turns)),
                )
            yield from [None] * (per_read - len(local_ranges))


def block_ranges(n: int, block: int, rows: Rows, first: int = 0) -> list[BlockRange]:
    """The steps in which to work on `n` observations, whose blocks count from `first`."""
    block = min(block, n)
    (full, rest), step = divmod(n, block), chunk_size(rows.m * footprint(block, rows), rows.device)
    ranges = [
        BlockRange(first + b, min(step, full - b), block, b * block) for b in range(0, full, step)
    ]
    return [*ranges, BlockRange(first + full, 1, rest, full * block)] if rest > 1 else ranges


def footprint(block: int, rows: Rows) -> int:
    """About how many numbers are held to process one block: its rows, or one of its tiles."""
    return max(block * rows.d, (2 * panel_rows(block, 2, rows.device)) ** 2)


def permutations(m: int, n: int, seeds: Seeds, device: torch.device) -> Tensor:
    """`m` independent random orders of `n` rows, the same on every kind of device."""
    generator = seeds.generator("order", torch.device("cpu"))
    if m == 1:  # linear time, and four bytes a row
        order = torch.randperm(n, generator=generator, dtype=torch.int32, device="cpu")[None]
    else:
        order = torch.rand(m, n, generator=generator, dtype=torch.float64, device="cpu").argsort()
    return order.to(device)
