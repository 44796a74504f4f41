"""A progress bar that appears only on a terminal, and only once a run has proved long."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

from tqdm import tqdm

Advance: TypeAlias = Callable[[float], object]

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_STEPS = 10**6


def ignore(amount: float) -> None:
    """Report progress to nobody."""


def share_of(advance: Advance, share: float) -> Advance:
    """The callback for a task that makes up `share` of the whole."""
    return lambda amount: advance(amount * share)


@contextlib.contextmanager
def progress_bar(label: str, show: bool) -> Iterator[Advance]:
    """Yield a function to call with each fraction of the work that gets done."""
    if not show:
        yield ignore
        return
    with tqdm(
        desc=label, total=_STEPS, bar_format=_FORMAT, delay=1, leave=False, disable=None
    ) as bar:
        yield lambda amount: bar.update(min(amount * _STEPS, _STEPS - bar.n))
