"""Matrix products at full precision, with the caller's settings left as they were."""

import contextlib
import threading
from collections.abc import Iterator

import torch

_LOCK = threading.Lock()
_calls: dict[str, int] = {"cuda": 0, "mkldnn": 0}  # the flags are global, so the last one restores
_saved: dict[str, str] = {}


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, which ruin distances made from matrix products."""
    if device.type == "meta":
        yield
    elif torch.compiler.is_compiling():
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        backend = "cuda" if device.type == "cuda" else "mkldnn"
        with _ieee_products(backend), torch.autocast(device.type, enabled=False):
            yield


@contextlib.contextmanager
def _ieee_products(backend: str) -> Iterator[None]:
    flags = [("generic", "all"), (backend, "all"), (backend, "matmul")]
    with _LOCK:
        _calls[backend] += 1
        if _get(flags[-1]) in ("tf32", "bf16"):
            _saved[backend] = _own_value(flags)
            _set(flags[-1], "ieee")
    try:
        yield
    finally:
        with _LOCK:
            _calls[backend] -= 1
            if not _calls[backend] and backend in _saved:
                _set(flags[-1], _saved.pop(backend))


def _own_value(flags: list[tuple[str, str]]) -> str:
    """What the last flag was set to. Reading it gives its parent's value if that was "none"."""
    *parents, flag = flags
    shown = _get(flag)
    if not parents or _get(parents[-1]) != shown:
        return shown
    parent = _own_value(parents)
    _set(parents[-1], "ieee")
    inherits = _get(flag) != shown
    _set(parents[-1], parent)
    return "none" if inherits else shown


# `torch.backends` cannot set a backend's own flag without setting the generic one.
def _get(flag: tuple[str, str]) -> str:
    return torch._C._get_fp32_precision_getter(*flag)


def _set(flag: tuple[str, str], value: str) -> None:
    torch._C._set_fp32_precision_setter(*flag, value)
