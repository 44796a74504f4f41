"""The block test for rows that arrive one batch after another."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import wide_dtype
from ..base.seeds import Seeds
from ..data.center import fit_center
from ..data.rows import Rows
from ..data.sample import Sample
from ..kernel.bandwidth import fit_bandwidths, resolve
from ..kernel.tiles import KernelBank
from .fold import Fold
from .options import Options
from .result import SymmetryResult, assemble
from .swap import checked_twins, resample
from .warnings import warn_if_blind, warn_of_options


class State(NamedTuple):
    """All that a stream remembers. The names are keys in state dicts.

    Attributes:
        seen: the number of rows so far.
        pending: a buffer `(capacity, d)` whose first `seen % capacity` rows are not folded yet.
        sigma, wide: those of `KernelBank`. σ is zero until a non-zero row has been folded.
        matrix, sums: those of `Fold`.
    """

    seen: Tensor
    pending: Tensor
    sigma: Tensor
    wide: Tensor
    matrix: Tensor
    sums: Tensor


@dataclass(frozen=True)
class Stream:
    """Rows wait in a buffer and are folded when it is full, however the batches were cut."""

    options: Options
    block: int
    seeds: Seeds
    rank: int

    @property
    def capacity(self) -> int:
        """Enough whole blocks to reach every sign of the fold once."""
        blocks = -(-self.options.fold_size // self.block)
        return blocks * self.block * self._rows_each

    @property
    def _rows_each(self) -> int:
        return 2 if self.options.differences else 1

    def start(self, d: int, dtype: torch.dtype, device: torch.device) -> State:
        """The state before any row."""
        k = len(fit_bandwidths(self.options.bandwidth, ()))
        sigma = torch.zeros(1, k, dtype=wide_dtype(device), device=device)
        fold = Fold.empty(sigma, self.capacity, self.block, self.options.fold_size, dtype)
        pending = torch.zeros(self.capacity, d, dtype=dtype, device=device)
        seen = torch.zeros((), dtype=torch.int64, device=device)
        return State(seen, pending, sigma, sigma > 0, fold.matrix, fold.sums)

    def push(self, state: State, x: Tensor) -> None:
        """Take in rows `(n, d)`, in place."""
        while len(x):
            filled = int(state.seen) % self.capacity
            taken, x = x.tensor_split([self.capacity - filled])
            state.pending[filled : filled + len(taken)] = taken
            if filled + len(taken) == self.capacity:
                self._fold(state, self.capacity)
            state.seen.add_(len(taken))

    def result(self, state: State, ranks: Ranks) -> SymmetryResult:
        """Test all that the ranks have seen, last short blocks included. `state` is unchanged."""
        state = State(*(tensor.clone() for tensor in state))
        with ranks.together():
            self._fold(state, int(state.seen) % self.capacity)
        peers = ranks.gather(
            (int(state.seen), state.pending.shape[1], state.matrix.dtype, self.seeds)
        )
        seen, dims, dtypes, seeds = zip(*peers, strict=True)
        n = max(seen) // self._rows_each
        if n < 2:
            raise ValueError(
                f"the stream needs at least {self.options.least_rows} rows, got {max(seen)}: "
                "call update first"
            )
        dims = tuple(d for d in dims if d)
        if len(set(dims)) > 1:
            raise ValueError(f"every rank must pass rows of one dimension, got {dims}")
        warn_of_options(self.options, n)

        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        fold = Fold(state.matrix.to(dtype), state.sums).joined(ranks).trimmed(n)
        sigma = ranks.sum(state.sigma) / ranks.sum((state.sigma > 0).long()).clamp(min=1)
        sigma = torch.where(sigma > 0, sigma, 1)
        outcome = resample(
            fold, sigma, self.options.symmetry.weight, self.options.n_resamples, seeds[0]
        )
        return assemble([outcome.agreed(ranks)], (sum(seen), dims[0]), self.options)

    def _fold(self, state: State, count: int) -> None:
        """Fold the first `count` rows of the buffer."""
        n = count // self._rows_each
        if n < 2:
            return
        rows = Rows.of(state.pending[:count])
        center = fit_center(self.options.center, rows)
        if isinstance(center, str):  # each row less the next
            pairs = torch.arange(2 * n, device=rows.device).view(1, n, 2)
            sample = Sample(rows, pairs[..., 0], pairs[..., 1])
        else:
            sample = Sample(rows, center=center, unit=self.options.symmetry.unit)
        bank = self._bank(state, sample)

        fold, done = Fold(state.matrix, state.sums), int(state.seen) // self.capacity
        before = done * self.capacity // (self.block * self._rows_each)
        seeds = self.seeds.branch("rank", self.rank)
        for chunk in filter(None, sample.chunks(bank.unit, self.block)):
            first = before + chunk.range.first
            twins = checked_twins(chunk.z, None, self.options, seeds, first)
            fold.add(chunk.z, twins, bank, first, Ranks())

    def _bank(self, state: State, sample: Sample) -> KernelBank:
        """The bandwidths, fixed for good by the first buffer that holds a non-zero row."""
        if state.sigma.all():
            return KernelBank(self.options.kernel, state.sigma, state.wide)
        r, rows = sample.radii(), sample.rows
        sigma = resolve(fit_bandwidths(self.options.bandwidth, ()), r, rows.d)
        bank = KernelBank.of(self.options.kernel, sigma, r)
        if r.any():
            warn_if_blind(bank, r, rows.d, sample.n * self.block / 2, rows.dtype)
            state.sigma.copy_(bank.sigma)
            state.wide.copy_(bank.wide)
        return bank
