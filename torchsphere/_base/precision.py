"""Matrix products at full precision, whatever autocast and TF32 are set to."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import torch

from .._compat.pytorch import force_ieee_products, outside_selective_checkpointing

_LOCK = threading.Lock()
_calls = 0  # the flags are global, so the last call to end restores them
_undo: list[Callable[[], None]] = []


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, which ruin distances made from matrix products.

    Selective checkpointing is kept from reusing those products, which we overwrite.
    """
    if device.type == "meta":
        yield
    elif torch.compiler.is_compiling():
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        backend = "cuda" if device.type == "cuda" else "mkldnn"
        with (
            _ieee_products(backend),
            torch.autocast(device.type, enabled=False),
            outside_selective_checkpointing(),
        ):
            yield


@contextlib.contextmanager
def _ieee_products(backend: str) -> Iterator[None]:
    global _calls
    with _LOCK:
        _calls += 1
        if (undo := force_ieee_products(backend)) is not None:
            _undo[:] = [undo]
    try:
        yield
    finally:
        with _LOCK:
            _calls -= 1
            if not _calls and _undo:
                _undo.pop()()
