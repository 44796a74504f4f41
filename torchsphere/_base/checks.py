"""Checks of arguments, the limits on size, and the package's way to warn."""

import contextlib
import contextvars
import importlib
import inspect
import math
import operator
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from .advice import Advice
from .pickling import public

_PACKAGE = Path(__file__).parents[1]
_SILENT = contextvars.ContextVar("silent", default=False)
# Beyond these, a call is refused before it allocates anything:
MAX_ROWS = 2**31 - 1
MAX_DIMENSION = 2**24
MAX_BLOCK_ROWS = 2**24
MAX_BLOCK_NUMBERS = 2**33
MAX_RESAMPLES = 10**7
MAX_RESULT_NUMBERS = 2**31
MAX_FOLD_SIZE = 2**13
MAX_BANDWIDTHS = 256
MAX_BANDWIDTH_RATIO = 1e9
MAX_EXPLAINED_ROWS = 2**19
MAX_SCREENED_ROWS, MAX_SCREENED_NUMBERS = 2**12, 2**24  # in one data set
MAX_COMPARED_SIDE = 2**14  # min(n, d), whose cube the time of `compare` grows with
MAX_NUMBER = 1e300  # differences and norms of such numbers still fit in float64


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


def some(items: Sequence[object], most: int = 5, form: str = "{}") -> str:
    """The first few, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(form.format, items[:most])) + more


def check_option(name: str, value: object, valid: Collection[str], otherwise: str = "") -> str:
    """Return `value` if it is one of the `valid` words. `otherwise` names what else would do."""
    if isinstance(value, str) and value in valid:
        return str(value)
    choices = ", ".join(map(repr, valid)) + (f", or {otherwise}" if otherwise else "")
    raise ValueError(f"unknown {name} {value!r}: use one of {choices}")


def check_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_count(name: str, value: Any, least: int = 1, most: int = MAX_ROWS) -> int:
    """Return `value` as an integer from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    if count > most:
        raise ValueError(f"{name} is {count:,}, above the limit of {most:,}")
    return count


def check_positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a finite number above zero, or at zero if that is allowed."""
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (0 < value < math.inf or (zero and value == 0)):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {wanted} and finite, got {value!r}")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    """Return `value` as a number strictly between 0 and 1."""
    if check_positive(name, value) >= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value!r}")
    return float(value)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: run `pip install {package}`, "
            f"or `pip install '.[{extra}]'` in a checkout of torchsphere"
        ) from error


def check_shape(shape: Sequence[int], least_rows: int = 2, name: str = "x") -> None:
    """Require `(..., n, d)` with enough rows and at least two dimensions."""
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have shape (..., n, d), with n rows in d dimensions, "
            f"got shape {tuple(shape)}"
        )
    *batch, n, d = shape
    if d < 2:
        raise ValueError(
            f"{name} needs at least 2 dimensions (columns), got d = {d} in shape {tuple(shape)}"
        )
    if n < least_rows:
        raise ValueError(f"{name} needs at least {least_rows} rows, got {n}")
    if 0 in batch:
        raise ValueError(f"{name} holds no data set: its shape is {tuple(shape)}")
    if d > MAX_DIMENSION:
        raise ValueError(f"{name} has {d:,} dimensions, above the limit of {MAX_DIMENSION:,}")
    if n > MAX_ROWS:
        raise ValueError(f"{name} has {n:,} rows, above the limit of {MAX_ROWS:,}: use a sample")


def check_block(rows: int, d: int, fix: str) -> None:
    """Refuse to compare all pairs of more rows than any machine could hold or finish."""
    if rows > MAX_BLOCK_ROWS or rows * d > MAX_BLOCK_NUMBERS:
        raise ValueError(
            Advice(
                f"all pairs of {rows:,} rows in {d:,} dimensions is above the limit of "
                f"{MAX_BLOCK_ROWS:,} rows and {MAX_BLOCK_NUMBERS:,} numbers: {{}}",
                fix,
            )
        )
