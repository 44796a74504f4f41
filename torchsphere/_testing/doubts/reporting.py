"""The one way to say that a p-value is not exact: it warns, and marks the result to match."""

import contextlib
import contextvars
from collections.abc import Iterator

from ..._base.checks import warn

_CAVEATS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("caveats", default=None)


def not_exact(warning: str, caveat: str) -> None:
    """Warn now. The result that is being made gets `exact=False`, and prints the caveat."""
    warn(warning)
    if (caveats := _CAVEATS.get()) is not None and caveat not in caveats:
        caveats.append(caveat)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """The caveats of the work inside, after any that an enclosing block has collected."""
    token = _CAVEATS.set(caveats := [*(_CAVEATS.get() or ())])
    try:
        yield caveats
    finally:
        _CAVEATS.reset(token)
