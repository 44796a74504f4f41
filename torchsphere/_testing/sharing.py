"""The pairs of a chunk, dealt to the ranks that share it, in steps that a progress bar can show."""

from collections.abc import Iterator

from torch import Tensor

from .._base.distributed import Ranks
from .._base.progress import Advance
from .._pairs.tiles import count_panels, strips

_PANELS_IN_A_STEP, _MOST_STEPS = 8, 100  # each step cuts the rows into panels anew


def my_strips(z: Tensor, sides: int, workers: Ranks, advance: Advance) -> Iterator[slice]:
    """This rank's strips of the rows `(..., n, d)`. Each reports its share when it is done."""
    n, device = z.shape[-2], z.device
    steps = count_panels(n, sides, device) // (_PANELS_IN_A_STEP * workers.size)
    steps = max(1, min(_MOST_STEPS, steps))
    for strip in strips(n, sides, device, steps * workers.size)[workers.rank :: workers.size]:
        if strip.start < strip.stop:
            yield strip
        advance(1 / steps)
