"""Checks of arguments."""

import importlib
import math
import operator
from collections.abc import Collection
from types import ModuleType
from typing import Any

from .limits import (
    MAX_ROWS,
)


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
