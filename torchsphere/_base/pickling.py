"""Pickles name a class by its public path, so that private modules are free to move."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from .._compat.pickles import PUBLIC, RECORDS

C = TypeVar("C", bound=type)

torch.serialization.add_safe_globals([*RECORDS])


def public(module: str = "torchsphere") -> Callable[[C], C]:
    """Mark a class as exported by `module`. It holds plain data, so `weights_only` may load it."""

    def mark(cls: C) -> C:
        name, cls.__module__ = cls.__name__, module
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
