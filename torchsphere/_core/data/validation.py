"""One pass over the rows before any work: refuse non-finite ones, and notice repeated ones."""

import torch
from torch import Tensor

from ..base.numerics import widen
from ..base.progress import progress_bar
from ..base.workspace import fitting
from .rows import Rows

_ROWS_COMPARED = 2**20


def validate(rows: Rows, *, progress: bool = False) -> float:
    """Check this rank's rows, and return the largest share of repeats in any data set."""
    n = rows.local().n
    step = fitting(n * rows.d, rows.device)
    probe = widen(torch.arange(1, rows.d + 1, device=rows.device)).sin()
    repeats = 0.0
    with progress_bar("checking", progress) as advance:
        for first_set in range(0, rows.m, step):
            part, done = rows.sets(slice(first_set, first_set + step)), 0
            # One buffer: small tensors kept between large freed ones would pin their memory.
            prints = probe.new_empty(part.m, min(n, _ROWS_COMPARED))
            for piece in part.pieces():
                rows.check_finite(piece, first_set, done)
                room = prints[:, done : done + piece.shape[1]]
                room.copy_((widen(piece[:, : room.shape[1]]) * probe).sum(-1))
                done += piece.shape[1]
                advance(part.m * piece.shape[1] / (rows.m * n))
            repeats = max(repeats, _share_repeated(prints))
    return repeats


def _share_repeated(prints: Tensor) -> float:
    """Equal rows have equal fingerprints. Zero rows are symmetric, so they do not count."""
    prints = prints.sort().values
    repeated = (prints[:, 1:] == prints[:, :-1]) & (prints[:, 1:] != 0)
    return int(repeated.sum(-1).max()) / max(1, prints.shape[-1])
