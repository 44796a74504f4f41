"""Pickles name a class by its public path, so that private modules are free to move."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ..old_names import PUBLIC, RECORDS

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
