"""The package's way to warn."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

from .pickling import public

_PACKAGE = Path(__file__).parents[1]
_SILENT = contextvars.ContextVar("silent", default=False)


@public()
class SymmetryWarning(UserWarning):
    """A result was computed, but could mislead.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", ts.SymmetryWarning)
        ...     result = ts.symmetry_test(torch.randn(4, 3))  # too few rows to reach 0.05
    """


def warn(message: str) -> None:
    """Raise a `SymmetryWarning` that points at the first caller outside the package."""
    if _SILENT.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SymmetryWarning, stacklevel=level)


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """No `SymmetryWarning` from this thread, for work that repeats what has been warned of."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)
