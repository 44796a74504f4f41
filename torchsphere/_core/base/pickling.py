"""Pickles name a class by its public path, so that private modules are free to move."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from ..old_names import PUBLIC, RECORDS

C = TypeVar("C", bound=type)

torch.serialization.add_safe_globals([*RECORDS])


class _PublicPath(str):
    """A class's `__module__`, which reads as the public module and looks up as the defining one.

    Pickle writes the former, and `inspect` needs the latter to find the source.
    """

    home: str

    def __hash__(self) -> int:
        return hash(self.home)

    def __eq__(self, other: object) -> bool:
        return other == self.home or str.__eq__(self, other) is True

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self[:],)


def public(module: str = "torchsphere") -> Callable[[C], C]:
    """Mark a class as exported by `module`. It holds plain data, so `weights_only` may load it."""

    def mark(cls: C) -> C:
        name, path, line = cls.__name__, _PublicPath(module), vars(cls).get("__firstlineno__")
        path.home, cls.__module__ = cls.__module__, path
        if line is not None:  # Python 3.13 forgets it when the module changes
            cls.__firstlineno__ = line  # type: ignore[attr-defined]
        old = [(cls, f"torchsphere.{PUBLIC[name]}.{name}")] if name in PUBLIC else []
        torch.serialization.add_safe_globals([cls, *old])
        return cls

    return mark


def plain(value: Any) -> Any:
    """An option without NumPy's types in it, which `weights_only` refuses to load."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return torch.tensor(value.tolist(), dtype=torch.float64, device="cpu")
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value
