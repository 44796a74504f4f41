"""Constants that are made once."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from .._compat.pytorch import makes_fake_tensors

P = ParamSpec("P")
T = TypeVar("T")


def constants(make: Callable[P, T]) -> Callable[P, T]:
    """Remember small tensors that depend on the arguments alone, except while tracing."""
    remembered = functools.lru_cache(256)(torch.inference_mode(False)(make))

    @functools.wraps(make)
    def get(*args: P.args, **kwargs: P.kwargs) -> T:
        tracing = torch.compiler.is_compiling() or makes_fake_tensors()
        return make(*args, **kwargs) if tracing else remembered(*args, **kwargs)  # type: ignore[arg-type]

    return get
