"""One pass over the rows before any work: refuse non-finite ones, and notice what would mislead."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._base.caching import constants
from .._base.checks import warn
from .._base.limits import MAX_NUMBER
from .._base.numerics import accumulation_dtype, norm, quantile_among, radii, widen
from .._base.progress import progress_bar
from .._base.workspace import chunk_size
from .arrays import Array
from .groups import on_device
from .rows import Rows

N = TypeVar("N", int, Tensor)

_ROWS_COMPARED = 2**21
_PROBES, _FINGERPRINT_SIZE = 8, 4
_LONG = 3  # times the upper quartile of the lengths
_ROUNDING = 1e-5  # one input embedded in two batches differs by less
_ROUNDINGS = 8  # and by less than so many of its dtype
_COLUMN_TOLERANCE, _SPREAD_ROWS = 1e-3, 256  # of a column's deviation, in so many rows
_FEW_DIMENSIONS = 8  # in fewer, distinct rows come that close by chance


@dataclass(frozen=True)
class Survey:
    """What the pass found in the rows of all ranks.

    Attributes:
        log_lengths: `(m, n)`, which is −∞ for a zero row.
        copy: `(m, n)`. Whether a row repeats another, up to rounding. Of each group of copies one
            is not marked. Zero rows are symmetric, so they do not count.
        zeros, copies: the count of each in every data set.
        mirrored: whether all ranks hold the same rows.
        sums: Σ y and Σ y², `(m, 2, d + probes)`, for the coordinates y of the rows less their known
            center, and then for their projections on a few fixed unit vectors.
    """

    log_lengths: Tensor
    copy: Tensor
    zeros: list[int]
    copies: list[int]
    mirrored: bool
    sums: Tensor

    @property
    def zero(self) -> Tensor:
        return self.log_lengths == -math.inf

    @functools.cached_property
    def long(self) -> Tensor:
        """`(m, n)`. Whether a row is far longer than most."""
        return self.longer_than(_LONG)

    def longer_than(self, times: float) -> Tensor:
        usual = quantile_among(self.log_lengths, ~self.zero, 0.75)
        return self.log_lengths > usual + math.log(times)

    def of_sets(self, which: list[int]) -> "Survey":
        """That of some of the data sets."""
        zeros, copies = ([counts[i] for i in which] for counts in (self.zeros, self.copies))
        index = torch.tensor(which, device=self.copy.device)
        logs, copy, sums = self.log_lengths[index], self.copy[index], self.sums[index]
        return Survey(logs, copy, zeros, copies, self.mirrored, sums)

    def is_discrete(self, i: int) -> bool:
        return bool(is_discrete(self.copies[i], self.copy.shape[1] - self.zeros[i]))

    @property
    def discrete(self) -> bool:
        return any(map(self.is_discrete, range(len(self.zeros))))


def survey(
    rows: Rows, center: object = None, groups: Array | None = None, *, progress: bool = False
) -> Survey:
    """Check the rows, with one read from the device however many. All ranks must call this.

    A copy of a row in its own group does not count.
    """
    ranks, n, probes = rows.ranks, rows.local().n, _probes(rows.d, rows.device)
    step, compared = chunk_size(n * rows.d, rows.device), min(n, _ROWS_COMPARED // ranks.size)
    sums, largest = probes.new_zeros(rows.m, 2, rows.d + _PROBES), probes.new_zeros(1)
    # One buffer each: small tensors kept between large freed ones would pin their memory.
    logs = torch.empty(rows.m, n, dtype=torch.float32, device=rows.device)
    # For each row, the number of one that it seems to repeat, or −1:
    original = torch.full((rows.m, rows.n), -1, dtype=torch.int32, device=rows.device)
    mirrored, resolution = False, rows.resolution
    with progress_bar("checking", progress) as advance:
        for first_set in range(0, rows.m, step):
            which, done = slice(first_set, first_set + step), 0
            part = rows.sets(which)
            fingerprints = probes.new_empty(part.m, compared, _FINGERPRINT_SIZE)
            for piece in part.pieces():
                torch.maximum(largest, piece.abs().max(), out=largest)
                x = widen(piece)  # narrower numbers then have room for their squares
                of_piece = fingerprints_of(x, None if x is piece else norm(x))
                room = fingerprints[:, done : done + x.shape[1]]
                room.copy_(of_piece[:, : room.shape[1]])
                logs[which, done : done + x.shape[1]] = of_piece[..., -1]
                x = x - center[which, None] if isinstance(center, Tensor) else x
                sums[which].add_(moment_sums(x))
                done += x.shape[1]
                advance(part.m * x.shape[1] / (rows.m * n))
            if ranks.size == 1:
                original[which, :compared] = find_originals(fingerprints, rows.d, resolution)
    if ranks.size > 1:
        logs = torch.cat(ranks.concatenate(logs[..., None]), 1)[..., 0]
        resolution = max(ranks.gather(resolution))
        everyone = ranks.concatenate(fingerprints)
        starts = itertools.accumulate(rows.counts, initial=0)
        numbers = torch.cat(
            [at + torch.arange(x.shape[1]) for at, x in zip(starts, everyone, strict=False)]
        ).to(original)
        matches = find_originals(torch.cat(everyone, 1), rows.d, resolution)[0]
        original[0, numbers] = numbers[matches].where(matches >= 0, -1)
        mirrored = are_mirrored(everyone)

    if groups is not None:
        numbers = on_device(groups, original)
        original.masked_fill_(numbers[original.long()] == numbers, -1)
    copy = original >= 0
    counts = widen(torch.stack([logs == -math.inf, copy]).sum(-1).flatten())
    size, *totals = torch.cat([largest, counts]).tolist()
    with ranks.together():
        if not size <= MAX_NUMBER:
            _name_bad_row(rows)
    zeros, copies = ([*map(int, totals[at : at + rows.m])] for at in (0, rows.m))
    if any(copies):
        copy = _confirmed(rows, original, max(copies), resolution)
        copies = copy.sum(1).tolist()
    return Survey(logs, copy, zeros, copies, mirrored, ranks.sum(sums))


def fingerprints_of(x: Tensor, r: Tensor | None = None) -> Tensor:
    """A few numbers that tell widened rows apart: cosines, and last the log length."""
    r = (radii(x) if r is None else r)[..., None]
    probes = _probes(x.shape[-1], x.device)[:, : _FINGERPRINT_SIZE - 1]
    return torch.cat([(x @ probes).div_(r), r.log()], -1)


def order_of(fingerprints: Tensor) -> Tensor:
    """An order in which copies are neighbours. Zero rows have no cosines, and come last."""
    return torch.add(fingerprints[..., 0], fingerprints[..., -1], alpha=0.01).argsort(stable=True)


def find_originals(fingerprints: Tensor, d: int, resolution: float = 0.0) -> Tensor:
    """For each row, by its fingerprint `(m, n, size)`, the number of one that it repeats, or −1.

    With the `resolution` of half precision these are only suspects, for `agree` to judge.
    """
    order, (m, n, _) = order_of(fingerprints), fingerprints.shape
    ordered = fingerprints.gather(1, order[..., None].expand_as(fingerprints))
    if not resolution or d < _FEW_DIMENSIONS or n < 2:
        apart, before = ordered.diff(dim=1).abs_().amax(-1), order[:, :-1]
        exact = 100 * torch.finfo(fingerprints.dtype).eps
        same = apart <= (_ROUNDING / math.sqrt(d) if d >= _FEW_DIMENSIONS else min(exact, 1e-7))
    else:  # other rows now come between two copies, so each row looks further back
        reach = max(1, min(n - 1, int(16 * resolution * n) + 4, _ROWS_COMPARED // (m * n)))
        ordered[..., -1] /= math.sqrt(d)  # normalising a row rounds its length as a whole
        padded = torch.nn.functional.pad(ordered, (0, 0, reach - 1, 0), value=math.inf)
        gaps = (padded[:, :-1].unfold(1, reach, 1) - ordered[:, 1:, :, None]).abs_().amax(2)
        apart, nearest = gaps.nan_to_num_(math.inf).min(-1)
        places = torch.arange(1 - reach, n - reach, device=order.device) + nearest
        before = order.gather(1, places.clamp(min=0))
        same = apart <= _ROUNDINGS * resolution / math.sqrt(d)
    return torch.full_like(order, -1).scatter_(1, order[:, 1:], before.where(same, -1))


def agree(x: Tensor, other: Tensor, deviation: Tensor, resolution: float) -> Tensor:
    """Whether rows equal others in every column, given the columns' standard `deviation`.

    The fingerprints compare whole rows, and one column of timestamps makes all of those look alike.
    """
    tolerance = max(_COLUMN_TOLERANCE, _ROUNDINGS * resolution) * deviation
    rounding = _ROUNDINGS * max(resolution, torch.finfo(x.dtype).eps) * widen(other).abs()
    return ((widen(x) - other).abs() <= tolerance + rounding).all(-1)


def _confirmed(rows: Rows, original: Tensor, most: int, resolution: float) -> Tensor:
    """Which of the suspected copies `agree` with their originals."""
    spaced = torch.arange(0, rows.n, -(-rows.n // _SPREAD_ROWS), device=rows.device)
    deviation, copy = (
        widen(rows.take(spaced.expand(rows.m, -1))).std(1, keepdim=True),
        original >= 0,
    )
    for index in first_of(copy, most).split(chunk_size(rows.m * rows.d, rows.device), 1):
        suspect, other = (rows.take(i) for i in (index, original.gather(1, index).clamp(min=0)))
        copy.scatter_(
            1, index, copy.gather(1, index) & agree(suspect, other, deviation, resolution)
        )
    return copy


def is_discrete(copies: N, rows: N) -> N:
    """Whether most of the rows that are not zero are copies. Zero is then a value like others."""
    return 2 * copies > rows


def moment_sums(x: Tensor) -> Tensor:
    """The `sums` of a `Survey`, for widened rows `(m, n, d)`."""
    projected = x @ _probes(x.shape[-1], x.device)
    sums = [x.sum(1), projected.sum(1), x.square().sum(1), projected.square_().sum(1)]
    return torch.cat(sums, -1).view(len(x), 2, -1)


def are_mirrored(fingerprints: list[Tensor]) -> bool:
    """Whether several ranks hold the same rows, which are not all one row."""
    first, *others = (x[0, :, 0].nan_to_num().sort().values for x in fingerprints)
    same = all(x.shape == first.shape and torch.allclose(x, first, atol=_ROUNDING) for x in others)
    return bool(others) and same and len(first) > 1 and bool(first[-1] - first[0] > _ROUNDING)


def without_zeros(
    rows: Rows, surveyed: Survey, least: int, name: str = "", *, alike: bool = False
) -> Tensor | None:
    """Which rows to keep where zero rows would distort the answer, or `None` for all. It warns.

    Data sets of a batch keep equally many, or if `alike` the same ones. A collapse to zero is not
    hidden.
    """
    most, zero = max(surveyed.zeros), None
    if most and alike:
        zero = surveyed.zero.any(0).expand(rows.m, -1)
        most = int(zero[0].sum())
    kept = rows.n - most
    if not most or (surveyed.discrete and kept > 1) or min(surveyed.zeros) == rows.n:
        return None
    label = f"{name}: " if name else ""
    if kept < least or 2 * kept < rows.n - min(surveyed.zeros):
        warn(
            f"{label}up to {most:,} of the {rows.n:,} rows are zero, too many to leave out, and "
            "they distort the result: remove them, unless the embeddings have collapsed"
        )
        return None
    which = (
        f"{most:,} zero rows"
        if min(surveyed.zeros) == most
        else f"{most:,} rows, the zero ones among them,"
    )
    warn(f"{label}left out {which} of {rows.n:,}, since zero rows would distort the result")
    return first_of(~(surveyed.zero if zero is None else zero), kept)


def first_of(chosen: Tensor, count: int) -> Tensor:
    """The numbers `(m, count)` of the first chosen rows of each data set."""
    return (~chosen).byte().argsort(stable=True)[:, :count]


def require_finite(rows: Rows) -> None:
    """Only the check of `survey`, on this rank, with one read from the device."""
    largest = torch.zeros((), dtype=rows.stored, device=rows.device)  # one buffer, as in `survey`
    for piece in rows.pieces():
        torch.maximum(largest, piece.abs().max(), out=largest)
    if not float(largest) <= MAX_NUMBER:
        _name_bad_row(rows)


def _name_bad_row(rows: Rows) -> None:
    step = chunk_size(rows.local().n * rows.d, rows.device)
    for first_set in range(0, rows.m, step):
        done = 0
        for piece in rows.sets(slice(first_set, first_set + step)).pieces():
            rows.check_finite(piece, first_set, done)
            done += piece.shape[1]


@constants
def _probes(d: int, device: torch.device) -> Tensor:
    """Unit vectors `(d, probes)` that no real data are aligned with."""
    angles = torch.arange(1, d * _PROBES + 1, dtype=accumulation_dtype(device), device=device)
    return torch.nn.functional.normalize(angles.pow(1.5).sin().view(d, -1), dim=0)
