"""One pass over the rows before any work: refuse non-finite ones, and notice what would mislead."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from .._base.limits import MAX_NUMBER
from .._base.numerics import norm, quantile_among, widen
from .._base.precision import full_precision
from .._base.progress import progress_bar
from .._base.warning import warn
from .._base.workspace import chunk_size
from .copies import (
    FINGERPRINT_SIZE,
    PROBES,
    ROWS_COMPARED,
    are_mirrored,
    confirmed,
    find_originals,
    fingerprints_of,
    probes_for,
)
from .groups import on_device
from .rows import Rows, first_of

N = TypeVar("N", int, Tensor)

_LONG = 3  # times the upper quartile of the lengths
_SPREAD_ROWS = 256  # that show how much each column varies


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


def survey(rows: Rows, center: object = None, *, progress: bool = False) -> Survey:
    """Check the rows, with one read from the device however many. All ranks must call this.

    A copy of a row in its own group does not count.
    """
    ranks, n, probes = rows.ranks, rows.local().n, probes_for(rows.d, rows.device)
    step, compared = chunk_size(n * rows.d, rows.device), min(n, ROWS_COMPARED // ranks.size)
    sums, largest = probes.new_zeros(rows.m, 2, rows.d + PROBES), probes.new_zeros(1)
    # One buffer each: small tensors kept between large freed ones would pin their memory.
    logs = torch.empty(rows.m, n, dtype=torch.float32, device=rows.device)
    # For each row, the number of one that it seems to repeat, or −1:
    original = torch.full((rows.m, rows.n), -1, dtype=torch.int32, device=rows.device)
    mirrored, resolution = False, rows.resolution
    with progress_bar("checking", progress) as advance, full_precision(rows.device):
        for first_set in range(0, rows.m, step):
            which, done = slice(first_set, first_set + step), 0
            part = rows.sets(which)
            fingerprints = probes.new_empty(part.m, compared, FINGERPRINT_SIZE)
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

    copy = original >= 0
    counts = widen(torch.stack([logs == -math.inf, copy]).sum(-1).flatten())
    size, *totals = torch.cat([largest, counts]).tolist()
    with ranks.together():
        if not size <= MAX_NUMBER:
            _name_bad_row(rows)
    zeros, copies = ([*map(int, totals[at : at + rows.m])] for at in (0, rows.m))
    if any(copies):
        if rows.groups is not None:
            numbers = on_device(rows.groups, original)
            original.masked_fill_(numbers[original.long()] == numbers, -1)
        spaced = torch.arange(0, rows.n, -(-rows.n // _SPREAD_ROWS), device=rows.device)
        deviation = widen(rows.take(spaced.expand(rows.m, -1))).std(1, keepdim=True)
        copy = confirmed(rows, original, deviation, resolution)
        copies = copy.sum(1).tolist()
    return Survey(logs, copy, zeros, copies, mirrored, ranks.sum(sums))


def is_discrete(copies: N, rows: N) -> N:
    """Whether most of the rows that are not zero are copies. Zero is then a value like others."""
    return 2 * copies > rows


def moment_sums(x: Tensor) -> Tensor:
    """The `sums` of a `Survey`, for widened rows `(m, n, d)`."""
    projected = x @ probes_for(x.shape[-1], x.device)
    sums = [x.sum(1), projected.sum(1), x.square().sum(1), projected.square_().sum(1)]
    return torch.cat(sums, -1).view(len(x), 2, -1)


def without_zeros(rows: Rows, surveyed: Survey, least: int, name: str = "") -> Tensor | None:
    """Which rows to keep where zero rows would distort the answer, or `None` for all. It warns.

    Data sets of a batch keep equally many, and with groups the same ones. A collapse to zero is
    not hidden.
    """
    most, zero = max(surveyed.zeros), None
    if most and rows.groups is not None:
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
