"""One pass over the rows before any work: refuse non-finite ones, and notice repeated ones."""

import torch
from torch import Tensor

from .checks import warn
from .numerics import fitting, widen
from .progress import progress_bar
from .rows import Rows

_ROWS_COMPARED = 2**20
_MANY = 0.1


def screen(rows: Rows, *, progress: bool = False) -> float:
    """Check this rank's rows, and return the largest share of repeats in any data set."""
    n = rows.counts[rows.ranks.rank]
    step = fitting(n * rows.d, rows.device)
    probe = widen(torch.arange(1, rows.d + 1, device=rows.device)).sin()
    repeats = 0.0
    with progress_bar("checking", progress) as advance:
        for first_set in range(0, rows.m, step):
            done, prints = 0, []
            for piece in rows.sets(slice(first_set, first_set + step)).pieces():
                rows.check_finite(piece, first_set, done)
                if done < _ROWS_COMPARED:
                    prints.append((widen(piece) * probe).sum(-1))
                done += piece.shape[1]
                advance(piece.shape[0] * piece.shape[1] / (rows.m * n))
            if prints:
                repeats = max(repeats, _share_repeated(torch.cat(prints, -1)))
    return repeats


def warn_of_repeats(share: float) -> None:
    """Warn if so many rows are copies that they alone could decide the test."""
    if share > _MANY:
        warn(
            f"{share:.0%} of the rows are duplicates of other rows. Copies are not independent "
            "observations and can cause a rejection on their own: drop them unless the data are "
            "truly discrete"
        )


def _share_repeated(prints: Tensor) -> float:
    """Equal rows have equal fingerprints. Zero rows are symmetric, so they do not count."""
    prints = prints.sort().values
    repeated = (prints[:, 1:] == prints[:, :-1]) & (prints[:, 1:] != 0)
    return int(repeated.sum(-1).max()) / prints.shape[-1]
