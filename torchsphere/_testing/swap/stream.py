"""The block test for rows that arrive one batch after another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.doubts import collecting
from ..._base.limits import MAX_ROWS
from ..._base.numerics import accumulation_dtype, widen
from ..._base.seeds import Seeds
from ..._base.warning import warn
from ..._data.center import fit_center
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.survey import survey
from ..._kernels.bandwidth import BandwidthSet, fit_bandwidths, follow_data
from ..._kernels.harmonics import Moments
from ..._kernels.parts import AXES, OFFSET, SPREAD, Omnibus
from ..doubts.copies import FEWEST_DISTINCT, matters, warn_of_copies, warn_of_mirrored_ranks
from ..doubts.copies_in_a_stream import DuplicateSketch, judge
from ..doubts.options import warn_of_options
from ..engine import retest
from ..inputs import Inputs
from ..observations import kernels_for
from ..options import Options
from ..planning import choose_route
from ..results.buffer import ResultBuffer
from ..results.effect_sizes import effect_sizes
from ..results.result import SymmetryResult
from ..routes.route import Workload
from ..units.rows import Units
from .fold import Fold, with_twins
from .resamples import resample

# The keys in state dicts. Format 1 had the first six.
KEYS = (
    *("seen", "pending", "sigma", "wide", "matrix", "sums", "linear"),
    *("offset_difference", "offset_total", "offset_own"),
    *("spread_difference", "spread_total", "spread_own"),
    *("axes_difference", "axes_total", "axes_own"),
)
_STORED = (OFFSET, SPREAD, AXES)


class InOrder(Units):
    """Rows that cannot be shuffled."""

    def pairs(self, rows: Rows, seeds: Seeds) -> tuple[Tensor, Tensor]:
        """Each row and the next."""
        pairs = torch.arange(rows.n // 2 * 2, device=rows.device).view(1, -1, 2)
        return pairs[..., 0], pairs[..., 1]


class State(NamedTuple):
    """All that a stream remembers.

    Attributes:
        seen: the number of rows so far.
        pending: a buffer `(capacity, d)` whose first `seen % capacity` rows are not folded yet.
        sigma, use_expm1: those of `BandwidthSet`. σ is zero until a non-zero row has been folded.
    """

    seen: Tensor
    pending: Tensor
    sigma: Tensor
    use_expm1: Tensor
    fold: Fold

    def tensors(self) -> dict[str, Tensor]:
        """The state under its `KEYS`. What this statistic does not need is empty."""
        fold = self.fold
        by_key = dict(zip(KEYS, (*self[:4], fold.matrix, fold.sums, fold.linear), strict=False))
        for part in _STORED:
            moments = zip(Moments._fields, fold.moments.get(part.features, ()), strict=False)
            by_key |= {f"{part.name}_{name}": tensor for name, tensor in moments}
        nothing = self.pending.new_empty(0)
        return {key: nothing if (tensor := by_key.get(key)) is None else tensor for key in KEYS}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "State":
        """The inverse of `tensors`."""
        seen, pending, sigma, use_expm1, matrix, sums, linear = (tensors[key] for key in KEYS[:7])
        stored = {p: Moments(*(tensors[f"{p.name}_{x}"] for x in Moments._fields)) for p in _STORED}
        moments = {
            part.features: moments for part, moments in stored.items() if moments.own.numel()
        }
        fold = Fold(matrix, sums, linear if linear.numel() else None, moments)
        return cls(seen, pending, sigma, use_expm1, fold)


class Stream:
    """Rows wait in a buffer and are folded when it is full, however the batches were cut.

    What it needs to know of its state it keeps on the host, so that an update reads nothing back.
    """

    def __init__(self, options: Options, seeds: Seeds, rank: int, state: State | None) -> None:
        self.options = replace(options, bandwidth=fit_bandwidths(options.bandwidth, ()))
        self.route = replace(
            choose_route(self.options, Workload(1, MAX_ROWS, 2)), statistic=Omnibus.STREAM
        )
        self.seeds, self.rank, self.block = seeds, rank, self.route.block
        self._rows_each = 2 if options.differences else 1
        # Enough whole blocks to reach every sign of the fold once:
        self.capacity = -(-options.fold_size // self.block) * self.block * self._rows_each
        self.seen, self._settled = 0 if state is None else int(state.seen), None
        self._sketch = DuplicateSketch()
        self._only_zeros = state is not None and not (state.pending.any() or state.sigma.any())
        self.state = state or self._start(0, torch.float32, torch.device("cpu"))
        if state is not None and state.sigma.all():
            self._settled = BandwidthSet.of(options.kernel, state.sigma, state.use_expm1)

    def _start(self, d: int, dtype: torch.dtype, device: torch.device) -> State:
        sigma = torch.zeros(
            1, len(self.options.bandwidth), dtype=accumulation_dtype(device), device=device
        )
        fold = Fold.empty(sigma, d, self.route, dtype)
        pending = torch.zeros(self.capacity, d, dtype=dtype, device=device)
        return State(
            torch.zeros((), dtype=torch.int64, device=device), pending, sigma, sigma > 0, fold
        )

    def without_zeros(self, rows: Rows) -> Rows:
        """Check a batch. About any center but the origin, its zero rows would form a cluster.

        They stay as long as there have been no others, so that a collapse is not hidden.
        """
        surveyed = survey(rows)
        zeros = 0 if surveyed.discrete else surveyed.zeros[0]
        if zeros == rows.n and (self._only_zeros or not self.seen):
            self._only_zeros = True
            return rows
        earlier = self.seen * self._only_zeros
        if earlier:  # start again, without them
            self.seen, self._settled, self._sketch = 0, None, DuplicateSketch()
        self._only_zeros = False
        if left_out := zeros + earlier:
            warn(
                f"left out {left_out:,} zero rows of {rows.n + earlier:,}, which would distort "
                "the result"
            )
        return rows.only((~surveyed.zero[0]).nonzero().T if zeros else None)

    def push(self, x: Tensor) -> None:
        """Take in rows `(n, d)`. The first show the dimension, the type and the device."""
        if not self.seen:
            self.state = self._start(x.shape[1], x.dtype, x.device)
        elif x.dtype == torch.float64:
            self.state = self.state._replace(
                pending=widen(self.state.pending), fold=self.state.fold.map(widen)
            )
        self._sketch.add(x)
        while len(x):
            filled = self.seen % self.capacity
            taken, x = x.tensor_split([self.capacity - filled])
            self.state.pending[filled : filled + len(taken)] = taken
            if filled + len(taken) == self.capacity:
                self._fold(self.capacity)
            self.seen += len(taken)
            self.state.seen.fill_(self.seen)

    def result(self, ranks: Ranks, device: torch.device) -> SymmetryResult:
        """Test all that the ranks have seen, last short blocks included. The state is unchanged."""
        device = self.state.pending.device if self.seen else device
        state = State.of({key: t.to(device, copy=True) for key, t in self.state.tensors().items()})
        with ranks.together():
            if self.seen:
                Stream(self.options, self.seeds, self.rank, state)._fold(self.seen % self.capacity)
        # A stored state may lack the omnibus statistic's sums. It goes on with ζ̂.
        omnibus = self.route.omnibus and bool(state.fold.moments or not self.seen)
        peers = ranks.gather(
            (self.seen, state.pending.shape[1], state.pending.dtype, self.seeds, omnibus)
        )
        seen, dims, dtypes, seeds, have_sums = zip(*peers, strict=True)
        n = max(seen) // self._rows_each
        if n < 2:
            raise ValueError(
                f"the stream needs at least {self.options.least_rows} rows, got {max(seen)}: "
                "call update first" + ". Zero rows do not count" * self.options.shifts
            )
        d, *others = {d for d in dims if d}
        if others:
            raise ValueError(f"every rank must pass rows of one dimension, got {dims}")
        route = replace(self.route, omnibus=all(have_sums))
        warn_of_options(replace(route, n=n), lambda **_: not self.options.symmetry.negates)

        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        fold, k = state.fold, state.sigma.shape[1]
        if not self.seen:
            fold = Fold.empty(state.sigma, d, route, dtype)
        if not route.omnibus:
            fold = Fold(fold.matrix[:, :k], fold.sums[:, :k], None, {})
        fold = fold.map(lambda x: ranks.sum(x.to(torch.promote_types(x.dtype, dtype))))
        sigma = ranks.sum(state.sigma) / ranks.sum((state.sigma > 0).long()).clamp(min=1)
        sigma = torch.where(sigma > 0, sigma, 1)
        outcome = resample(fold, n, d, sigma, self.options.symmetry.weight, route, seeds[0])
        route = replace(route, size=Workload(1, sum(seen), d), n=self.options.tested(sum(seen)))
        (buffer := ResultBuffer((sum(seen), d), ranks)).put(outcome)
        result = buffer.result(route)
        blocks = f"{sum(seen):,} rows in consecutive blocks of {self.block:,}"
        if result._at_ceiling():
            rows, options = self._latest(ranks)
            result = replace(result, _sizes=effect_sizes(Inputs(rows, None, options, self.seeds)))
        with collecting() as doubts:
            self._check_copies(result, ranks)
        return replace(result, rests_on=blocks)._with(doubts)

    def _latest(self, ranks: Ranks) -> tuple[Rows, Options]:
        """The rows that the ranks' buffers still hold, on the host, and the options for them."""
        latest = ranks.gather(self.state.pending[: self.seen].cpu())
        rows = Rows.of(torch.cat([x for x in latest if len(x)]))
        return rows, replace(self.options, center=fit_center(self.options.center, rows))

    def _check_copies(self, result: SymmetryResult, ranks: Ranks) -> None:
        """Warn if copies could have caused a rejection that the latest rows do not confirm."""
        samples = ranks.gather(self._sketch.sample())
        mirrored, copies = judge(samples, result.n, result.d, self.block)
        if mirrored:
            warn_of_mirrored_ranks()
        if mirrored or not (copies and matters(pvalue := float(result.pvalue), 1.0)):
            return
        rows, options = self._latest(ranks)
        distinct = (~survey(rows).copy[0]).nonzero()[:, 0]
        if len(distinct) >= FEWEST_DISTINCT:
            again = retest(Inputs(rows, None, options, self.seeds), 0, distinct)
            if not ranks.gather(matters(pvalue, again))[0]:
                return
        warn_of_copies(copies, result.n, "the latest rows alone do not confirm it")

    def _fold(self, count: int) -> None:
        """Fold the first `count` rows of the buffer."""
        if count // self._rows_each < 2:
            return
        rows, seeds = Rows.of(self.state.pending[:count]), self.seeds.branch("rank", self.rank)
        sample = InOrder().sample(rows, fit_center(self.options.center, rows), seeds)
        sample = replace(sample, unit=self.options.symmetry.unit)
        bandwidths = self._settled or self._choose_bandwidths(sample)
        before = self.seen // self.capacity * self.capacity // (self.block * self._rows_each)
        for chunk, twins in with_twins(sample, bandwidths.unit, self.route, seeds, before):
            self.state.fold.add(chunk, twins, bandwidths, self.route)

    def _choose_bandwidths(self, sample: Sample) -> BandwidthSet:
        """The bandwidths, fixed for good by the first buffer that holds a non-zero row."""
        r, (_, _, sigma, use_expm1, _) = sample.radii(), self.state
        bandwidths = kernels_for(r, sample.rows, self.route, sample.n)
        if follow_data(self.options.bandwidth):  # without asking the device whether that is now
            sigma.copy_(sigma.where(sigma > 0, bandwidths.sigma * r.any()))
            return replace(bandwidths, sigma=sigma.where(sigma > 0, bandwidths.sigma))
        if r.any():
            self._settled = replace(
                bandwidths,
                sigma=sigma.copy_(bandwidths.sigma),
                use_expm1=use_expm1.copy_(bandwidths.use_expm1),
            )
        return bandwidths
