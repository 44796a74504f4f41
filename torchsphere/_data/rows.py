"""Rows wherever they are kept: in memory, in mapped files, or spread over ranks."""

import contextlib
import math
import mmap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.advice import Advice, Code
from .._base.devices import common_device
from .._base.distributed import Ranks
from .._base.limits import MAX_NUMBER, check_shape
from .._base.numerics import accumulation_dtype
from .._base.workspace import chunk_size
from .arrays import Array, as_real, as_tensor, resolution


@dataclass(frozen=True)
class Rows:
    """`m` data sets of `n` rows, of which no more than a piece is ever converted at once.

    Attributes:
        shards: this rank's rows, as consecutive pieces of shape `(m, rows, d)`.
        names: what messages call each shard.
        batch: the leading dimensions as the caller gave them.
        device: where to compute. The shards may be elsewhere, and then move a piece at a time.
        stored: the type that pieces are returned in, which holds them exactly.
        dtype: the type to compute in.
        counts: the number of rows on each rank.
        kept: if only some rows of the shards count, their numbers `(m, count)`.
        groups: if the rows come in groups, the number of each one's. The data sets share them.
            This is the one place that holds labels.
    """

    shards: tuple[Tensor | Array, ...]
    names: tuple[str, ...]
    batch: tuple[int, ...]
    device: torch.device
    stored: torch.dtype
    dtype: torch.dtype
    counts: tuple[int, ...]
    ranks: Ranks = field(default_factory=Ranks)
    kept: Tensor | None = None
    groups: Array | None = None

    @classmethod
    def of(cls, x: Any, name: str = "x") -> "Rows":
        """The rows of one tensor or array `(..., n, d)`."""
        return x if isinstance(x, Rows) else cls.stacked([x], [name])

    @classmethod
    def stacked(cls, parts: Sequence[Any], names: Sequence[str]) -> "Rows":
        """The rows of several tensors or arrays, one after the other, without a copy."""
        arrays = list(map(as_real, parts, names))
        for array, name in zip(arrays, names, strict=True):
            check_shape(array.shape, 0, name)
        batch = tuple(arrays[0].shape[:-2])
        shards = tuple(
            (a.detach() if isinstance(a, Tensor) else a).reshape(math.prod(batch), *a.shape[-2:])
            for a in arrays
        )
        probes = [as_tensor(shard[:0]) for shard in shards]
        if probes[0].is_meta:
            raise ValueError(f"{names[0]} is on the meta device, where tensors have no values")
        dtype = _widest([probe.dtype for probe in probes])
        n = sum(shard.shape[1] for shard in shards)
        return cls(shards, tuple(names), batch, probes[0].device, dtype, dtype, (n,))

    @property
    def m(self) -> int:
        return self.shards[0].shape[0]

    @property
    def n(self) -> int:
        return sum(self.counts)

    @property
    def d(self) -> int:
        return self.shards[0].shape[2]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch, self.n, self.d)

    @property
    def n_units(self) -> int:
        """How many independent units there are: the groups, or else the rows."""
        return self.n if self.groups is None else int(np.count_nonzero(np.bincount(self.groups)))

    @property
    def resolution(self) -> float:
        """That of the most coarsely stored shard."""
        return max(map(resolution, self.shards))

    @property
    def first_row(self) -> int:
        """The number of this rank's first row among all."""
        return sum(self.counts[: self.ranks.rank])

    def to(self, device: torch.device | None) -> "Rows":
        """The same rows, to be computed on another device. Nothing is moved yet."""
        if device is None or device == self.device:
            return self
        stored = self.stored
        if accumulation_dtype(device) != torch.float64:
            if self.dtype == torch.float64:
                narrow = Code("rows of float32", "--dtype float32")
                raise ValueError(Advice("{} has no float64: pass {}", device.type, narrow))
            stored = torch.float32
        kept = None if self.kept is None else self.kept.to(device)
        return replace(self, device=device, stored=stored, kept=kept)

    def unlabelled(self) -> "Rows":
        return replace(self, groups=None)

    def local(self) -> "Rows":
        """This rank's rows, as a data set of their own."""
        return replace(self, counts=(self.counts[self.ranks.rank],), ranks=Ranks())

    def joined(self, ranks: Ranks) -> "Rows":
        """The rows of all ranks, in rank order, as one data set."""
        if ranks.size == 1:
            return self
        peers = ranks.gather((self.shape, self.dtype))
        shapes = [shape for shape, _ in peers]
        if any(shape[1:] != shapes[0][-1:] for shape in shapes):
            raise ValueError(f"every rank must pass rows of shape (n, d) with one d, got {shapes}")
        dtype = _widest([dtype for shape, dtype in peers if shape[0]])
        counts = tuple(shape[0] for shape in shapes)
        here = self.to(common_device(self.device, self.n > 0, ranks))
        return replace(here, stored=dtype, dtype=dtype, counts=counts, ranks=ranks)

    def sets(self, which: slice | list[int]) -> "Rows":
        """Some of the data sets."""
        kept = None if self.kept is None else self.kept[which]
        return replace(self, shards=tuple(shard[which] for shard in self.shards), kept=kept)

    def only(self, index: Tensor | None) -> "Rows":
        """The rows with these numbers `(m, count)` among all ranks' rows, without a copy."""
        if index is None:
            return self
        local, counts = index.long(), (index.shape[1],)
        if self.ranks.size > 1:
            ends = torch.tensor(self.counts, device=self.device).cumsum(0)
            holders = torch.bucketize(local[0], ends, right=True)
            counts = tuple(holders.bincount(minlength=self.ranks.size).tolist())
            local = local[:, holders == self.ranks.rank] - self.first_row
        groups = None if self.groups is None else self.groups[index[0].numpy(force=True)]
        return replace(self, counts=counts, kept=self._in_shards(local), groups=groups)

    def _in_shards(self, index: Tensor) -> Tensor:
        return index if self.kept is None else self.kept.gather(1, index)

    def pieces(self) -> Iterator[Tensor]:
        """This rank's rows in order, a few at a time, cut alike however they are sharded."""
        step = chunk_size(self.m * self.d, self.device)
        if self.kept is not None:
            numbers = torch.arange(self.kept.shape[1], device=self.device).expand(self.m, -1)
            yield from map(self._take_here, numbers.split(step, 1) if numbers.numel() else ())
            return
        parts, room = [], step
        for shard in self.shards:
            while shard.shape[1]:
                parts.append(self._here(shard[:, :room]))
                shard, room = shard[:, room:], room - parts[-1].shape[1]
                if not room:
                    yield _joined(parts)
                    parts, room = [], step
        if parts:
            yield _joined(parts)

    def per_row(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`(m, n)`: the number that a function of pieces gives for each of this rank's rows.

        They go into one buffer, since small tensors kept between large freed ones would pin their
        memory: a list of the results can hold on to twice the size of the data.
        """
        dtype, done = accumulation_dtype(self.device), 0
        values = torch.empty(self.m, self.local().n, dtype=dtype, device=self.device)
        for piece in self.pieces():
            values[:, done : done + piece.shape[1]] = function(piece)
            done += piece.shape[1]
        return values

    def take(self, index: Tensor | slice) -> Tensor:
        """Rows by their number among all ranks' rows. Every rank must call this together.

        `index` is a slice, or has shape `(m, count)` to take other rows from each data set.
        """
        if isinstance(index, slice):
            if self.ranks.size == 1 and len(self.shards) == 1 and self.kept is None:
                return self._here(self.shards[0][:, index])
            index = torch.arange(index.start, index.stop, device=self.device).expand(self.m, -1)
        index = index.long()
        return self._take_here(index) if self.ranks.size == 1 else self._fetch(index[0])[None]

    def _take_here(self, index: Tensor) -> Tensor:
        first = self.shards[0]
        home = first.device if isinstance(first, Tensor) else torch.device("cpu")
        index = self._in_shards(index).to(home)
        sets = torch.arange(self.m, device=home)[:, None].expand_as(index)
        if len(self.shards) == 1:
            return self._here(_pick(first, sets, index)).to(self.stored)
        taken = torch.empty(*index.shape, self.d, dtype=self.stored, device=home)
        for shard in self.shards:
            inside = (index >= 0) & (index < shard.shape[1])
            taken[inside] = _pick(shard, sets[inside], index[inside]).to(self.stored)
            index = index - shard.shape[1]
        return self._here(taken)

    def _here(self, piece: Tensor | Array) -> Tensor:
        """Some rows of a shard, on the device."""
        x = as_tensor(piece)
        return x if x.device == self.device else x.to(self.device, self.stored)

    def _fetch(self, index: Tensor) -> Tensor:
        """Ask the ranks that hold these rows for them, and serve their requests in turn."""
        ranks, one_each = self.ranks, [1] * self.ranks.size
        ends = torch.tensor(self.counts, device=self.device).cumsum(0)
        wanted, order = index.sort()
        asking = torch.bucketize(wanted, ends, right=True).bincount(minlength=ranks.size)
        asked = ranks.exchange(asking, one_each, one_each).tolist()
        requests = ranks.exchange(wanted, asking.tolist(), asked)
        served = self._take_here(requests[None] - self.first_row)[0]
        received = ranks.exchange(served, asked, asking.tolist())
        return torch.empty_like(received).index_copy_(0, order, received)

    def check_finite(self, piece: Tensor, first_set: int, first_row: int) -> None:
        """Name the first row of `piece` that holds NaN or infinity, if there is one."""
        size = piece.abs().amax(-1)
        bad = ~(size <= min(MAX_NUMBER, torch.finfo(size.dtype).max))
        if not bad.any():
            return
        which, row = bad.nonzero()[0].tolist()
        value = float(size[which, row])
        what = "NaN" if math.isnan(value) else "infinity"
        fix = "remove or fill in such rows"
        if math.isfinite(value):
            what, fix = f"a number above the limit of {MAX_NUMBER:g}", "rescale the data"
        row, shard = first_row + row, 0
        while row >= self.shards[shard].shape[1]:
            row, shard = row - self.shards[shard].shape[1], shard + 1
        name, place = self.names[shard], f"row {row}"
        if self.batch:
            at = torch.unravel_index(torch.tensor(first_set + which, device="cpu"), self.batch)
            place += f" of data set {[int(i) for i in at]}"
        raise ValueError(f"{name} has {what} in {place} (counting from 0): {fix}")


def first_of(chosen: Tensor, count: int) -> Tensor:
    """The numbers `(m, count)` of the first chosen rows of each data set."""
    return (~chosen).byte().argsort(stable=True)[:, :count]


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _widest(dtypes: Sequence[torch.dtype]) -> torch.dtype:
    return torch.float64 if torch.float64 in dtypes else torch.float32


def _pick(shard: Tensor | Array, sets: Tensor, index: Tensor) -> Tensor:
    if isinstance(shard, Tensor):
        return shard[sets, index]
    with _random_access(shard):
        return as_tensor(shard[sets.numpy(), index.numpy()])


@contextlib.contextmanager
def _random_access(array: Any) -> Iterator[None]:
    """Keep the system from reading ahead in a mapped file while scattered rows are taken."""
    while getattr(array, "base", None) is not None:
        array = array.base
    mapped = isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_RANDOM")
    if mapped:
        array.madvise(mmap.MADV_RANDOM)
    try:
        yield
    finally:
        if mapped:
            array.madvise(mmap.MADV_NORMAL)
