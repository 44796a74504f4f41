"""The block test for rows that arrive one batch after another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.limits import MAX_ROWS
from ..base.numerics import wide_dtype
from ..base.progress import ignore
from ..base.seeds import Seeds
from ..data.center import fit_center
from ..data.rows import Rows
from ..data.sample import Sample
from ..kernel.bandwidth import fit_bandwidths
from ..kernel.bank import KernelBank
from ..kernel.harmonics import PARTS, Moments
from .fold import Fold
from .options import Options
from .preparation import kernels_for
from .result import SymmetryResult, assemble
from .swap import checked_twins, resample
from .warnings import warn_of_options

# The keys in state dicts. Format 1 had the first six.
KEYS = (
    *("seen", "pending", "sigma", "wide", "matrix", "sums", "linear"),
    *(f"{part}_{name}" for part in PARTS for name in Moments._fields),
)


class State(NamedTuple):
    """All that a stream remembers.

    Attributes:
        seen: the number of rows so far.
        pending: a buffer `(capacity, d)` whose first `seen % capacity` rows are not folded yet.
        sigma, wide: those of `KernelBank`. σ is zero until a non-zero row has been folded.
    """

    seen: Tensor
    pending: Tensor
    sigma: Tensor
    wide: Tensor
    fold: Fold

    def tensors(self) -> dict[str, Tensor]:
        """The state under its `KEYS`. What this statistic does not need is empty."""
        fold = self.fold
        found = dict(zip(KEYS, (*self[:4], fold.matrix, fold.sums, fold.linear), strict=False))
        for part, moments in fold.moments.items():
            found |= {f"{part}_{name}": tensor for name, tensor in moments._asdict().items()}
        nothing = self.pending.new_empty(0)
        return {key: nothing if (tensor := found.get(key)) is None else tensor for key in KEYS}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "State":
        """The inverse of `tensors`."""
        seen, pending, sigma, wide, matrix, sums, linear = (tensors[key] for key in KEYS[:7])
        moments = {p: Moments(*(tensors[f"{p}_{name}"] for name in Moments._fields)) for p in PARTS}
        moments = {part: found for part, found in moments.items() if found.own.numel()}
        fold = Fold(matrix, sums, linear if linear.numel() else None, moments)
        return cls(seen, pending, sigma, wide, fold)


@dataclass(frozen=True)
class Stream:
    """Rows wait in a buffer and are folded when it is full, however the batches were cut."""

    options: Options
    seeds: Seeds
    rank: int

    @property
    def block(self) -> int:
        return self.options.block(MAX_ROWS)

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
        fold = Fold.empty(sigma, MAX_ROWS, d, self.options, dtype)
        pending = torch.zeros(self.capacity, d, dtype=dtype, device=device)
        return State(torch.tensor(0, device=device), pending, sigma, sigma > 0, fold)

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
        state = State.of({key: tensor.clone() for key, tensor in state.tensors().items()})
        with ranks.together():
            self._fold(state, int(state.seen) % self.capacity)
        own = (int(state.seen), state.pending.shape[1], state.pending.dtype, self.seeds)
        peers = ranks.gather((*own, self._options_for(state).statistic))
        seen, dims, dtypes, seeds, statistics = zip(*peers, strict=True)
        n = max(seen) // self._rows_each
        if n < 2:
            raise ValueError(
                f"the stream needs at least {self.options.least_rows} rows, got {max(seen)}: "
                "call update first"
            )
        d, *others = {d for d in dims if d}
        if others:
            raise ValueError(f"every rank must pass rows of one dimension, got {dims}")
        options = replace(self.options, statistic="zeta" if "zeta" in statistics else "omnibus")
        warn_of_options(options, n)

        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        fold, k = state.fold, state.sigma.shape[1]
        if not state.seen:
            fold = Fold.empty(state.sigma, MAX_ROWS, d, options, dtype)
        if not options.omnibus:
            fold = Fold(fold.matrix[:, :k], fold.sums[:, :k], None, {})
        fold = fold.map(lambda x: ranks.sum(x.to(torch.promote_types(x.dtype, dtype))))
        sigma = ranks.sum(state.sigma) / ranks.sum((state.sigma > 0).long()).clamp(min=1)
        sigma = torch.where(sigma > 0, sigma, 1)
        outcome = resample(fold, n, d, sigma, options.symmetry.weight, options, seeds[0])
        return assemble([outcome], (sum(seen), d), options, ranks)

    def _options_for(self, state: State) -> Options:
        """A state without the omnibus statistic's sums, as of format 1, goes on with ζ̂."""
        lacking = bool(state.seen) and not state.fold.moments
        return replace(self.options, statistic="zeta") if lacking else self.options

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

        before = int(state.seen) // self.capacity * self.capacity // (self.block * self._rows_each)
        seeds = self.seeds.branch("rank", self.rank)
        for chunk in filter(None, sample.chunks(bank.unit, self.block)):
            chunk = chunk._replace(range=chunk.range._replace(first=before + chunk.range.first))
            twins = checked_twins(chunk.z, None, self.options, seeds, chunk.range.first)
            state.fold.add(chunk, twins, bank, self.options, ignore)

    def _bank(self, state: State, sample: Sample) -> KernelBank:
        """The bandwidths, fixed for good by the first buffer that holds a non-zero row."""
        options = replace(self.options, bandwidth=fit_bandwidths(self.options.bandwidth, ()))
        if state.sigma.all():
            return KernelBank.of(options.kernel, state.sigma, state.wide)
        r = sample.radii()
        bank = kernels_for(r, sample.rows, options, sample.n)
        if r.any():
            state.sigma.copy_(bank.sigma)
            state.wide.copy_(bank.wide)
        return bank
