"""The one way out for a doubt: it may warn, and the result that is being made prints it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

from .warning import warn


class Doubt(NamedTuple):
    """A `note` for the printout. The false-positive rate may still be `exact`."""

    note: str
    exact: bool


_DOUBTS: contextvars.ContextVar[list[Doubt] | None] = contextvars.ContextVar("doubts", default=None)


def not_exact(warning: str, note: str) -> None:
    """Warn now. The result gets `exact=False`."""
    warn(warning)
    _collect(Doubt(note, exact=False))


def hint(note: str) -> None:
    """For what the data only suggest. It changes nothing but the printout."""
    _collect(Doubt(note, exact=True))


def _collect(doubt: Doubt) -> None:
    if (doubts := _DOUBTS.get()) is not None and doubt not in doubts:
        doubts.append(doubt)


@contextlib.contextmanager
def collecting() -> Iterator[list[Doubt]]:
    """The doubts of the work inside, after any that an enclosing block has collected."""
    token = _DOUBTS.set(doubts := [*(_DOUBTS.get() or ())])
    try:
        yield doubts
    finally:
        _DOUBTS.reset(token)
