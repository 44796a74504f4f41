"""One pass over the rows before any work: refuse non-finite ones, and notice what would mislead."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.limits import MAX_NUMBER
from ..base.numerics import constants, wide_dtype, widen
from ..base.progress import progress_bar
from ..base.workspace import fitting
from .rows import Rows

_ROWS_COMPARED = 2**20
_PROBES = 8


class Survey(NamedTuple):
    """What the pass found in this rank's rows.

    Attributes:
        repeats: the largest share of repeated rows in any data set.
        sums: Σ y and Σ y², `(m, 2, d + probes)`, for the coordinates y of the rows less their known
            center, and then for their projections on a few fixed unit vectors.
    """

    repeats: float
    sums: Tensor


def validate(rows: Rows, center: object = None, *, progress: bool = False) -> Survey:
    """Check this rank's rows, with one read from the device however many they are."""
    n, probes = rows.local().n, _probes(rows.d, rows.device)
    step, fingerprint = fitting(n * rows.d, rows.device), probes[:, 0]
    sums, worst = probes.new_zeros(rows.m, 2, rows.d + _PROBES), probes.new_zeros(2)
    largest, repeated = worst.unbind()
    with progress_bar("checking", progress) as advance:
        for first_set in range(0, rows.m, step):
            which, done = slice(first_set, first_set + step), 0
            part = rows.sets(which)
            # One buffer: small tensors kept between large freed ones would pin their memory.
            prints = probes.new_empty(part.m, min(n, _ROWS_COMPARED))
            for piece in part.pieces():
                torch.maximum(largest, piece.abs().max(), out=largest)
                x, room = widen(piece), prints[:, done : done + piece.shape[1]]
                room.copy_((x[:, : room.shape[1]] * fingerprint).sum(-1))
                x = x - center[which, None] if isinstance(center, Tensor) else x
                y = torch.cat([x, x @ probes], -1)
                sums[which].add_(torch.stack([y.sum(1), y.square_().sum(1)], 1))
                done += piece.shape[1]
                advance(part.m * piece.shape[1] / (rows.m * n))
            # Equal rows have equal fingerprints. Zero rows are symmetric, so they do not count.
            prints = prints.sort().values
            copies = prints.diff().eq(0).logical_and(prints[:, 1:]).sum(-1).max()
            torch.maximum(repeated, copies, out=repeated)
    size, count = worst.tolist()
    if not size <= MAX_NUMBER:
        _name_bad_row(rows)
    return Survey(count / max(1, min(n, _ROWS_COMPARED)), sums)


def require_finite(rows: Rows) -> None:
    """Only the check of `validate`, with one read from the device."""
    sizes = [piece.abs().max() for piece in rows.pieces()]
    if sizes and not float(torch.stack(sizes).max()) <= MAX_NUMBER:
        _name_bad_row(rows)


def _name_bad_row(rows: Rows) -> None:
    step = fitting(rows.local().n * rows.d, rows.device)
    for first_set in range(0, rows.m, step):
        done = 0
        for piece in rows.sets(slice(first_set, first_set + step)).pieces():
            rows.check_finite(piece, first_set, done)
            done += piece.shape[1]


@constants
def _probes(d: int, device: torch.device) -> Tensor:
    """Unit vectors `(d, probes)` that no real data are aligned with."""
    angles = torch.arange(1, d * _PROBES + 1, dtype=wide_dtype(device), device=device)
    return torch.nn.functional.normalize(angles.pow(1.5).sin().view(d, -1), dim=0)
