"""The values that a regularizer shows after a call, such as `last_zeta`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.devices import is_capturing
from .._base.numerics import accumulation_dtype
from .._base.workspace import settings
from .._compat.exporting import is_exporting
from .._compat.pytorch import TRACING_TAKES_OBJECTS, makes_fake_tensors, mark_static
from .objective import Evaluation

SHOWN = ("last_zeta", "last_divergence", "last_bandwidth", "_fresh_zeta")


class Readings:
    """Values in a tensor of our own, which is written in place.

    A call's outputs would not do: a CUDA graph hands their memory to the next graph that runs.
    The tensor holds the latest readings by their `names`, and then a place for each of `SHOWN`.
    """

    def __init__(self, names: tuple[str, ...], known: dict[str, Tensor | None]) -> None:
        self._names, size = names, len(names) + len(SHOWN)
        with torch.inference_mode(False):
            self._kept = torch.full((size,), torch.nan, dtype=torch.float64, device="cpu")
        for i, name in enumerate(names):
            if (value := known.get(name)) is not None and not value.is_meta:
                self._kept[i] = value.cpu()

    def after(self, evaluation: Evaluation, like: Tensor) -> dict[str, Tensor]:
        """The values to show, in the dtype and on the device of `like`.

        A call without a pair repeats the previous values, since NaN would end a watched run.
        """
        readings, has_pair = evaluation.readings, evaluation.has_pair
        if not self._reach(like.device):
            return readings
        latest = self._kept[: len(self._names)]
        if readings:
            new = torch.stack([readings[name] for name in self._names])
            latest.copy_(new if has_pair is None else new.where(has_pair, latest))
        return dict(zip(self._names, latest.to(like.dtype, copy=True), strict=True))

    def put(self, attribute: str, value: Any) -> Any:
        """What a module should hold: the value, or its dtype if it came out of a graph."""
        if not isinstance(value, Tensor) or value.ndim or value.requires_grad:
            return value
        device = value.device
        in_a_graph = torch.compiler.is_compiling() or is_capturing(device)
        if not (in_a_graph and settings(device).few_calls and self._reach(device)):
            return value
        self._place(attribute).copy_(value)
        return value.dtype

    def get(self, attribute: str, held: Any) -> Any:
        """The inverse of `put`."""
        return self._place(attribute).to(held, copy=True) if isinstance(held, torch.dtype) else held

    def follow(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Go to the device that a module's `to` or `cuda` sends tensors to."""
        _move(self, convert(self._kept.new_empty(0, dtype=torch.float32)).device)

    def _place(self, attribute: str) -> Tensor:
        return self._kept[len(self._names) + SHOWN.index(attribute)]

    def _reach(self, device: torch.device) -> bool:
        """Move to the device if that can be done now, and say whether the tensor is there."""
        compiling = torch.compiler.is_compiling()
        if is_exporting() if compiling else makes_fake_tensors():
            return False
        if TRACING_TAKES_OBJECTS or not compiling:
            _move(self, device)
        return self._kept.device == device


def shown(attribute: str) -> Any:
    """A property of a regularizer whose value outlasts the CUDA graph that computed it."""

    def get(module: Any) -> Any:
        return module._readings.get(attribute, getattr(module, f"_held_{attribute}"))

    def put(module: Any, value: Any) -> None:
        setattr(module, f"_held_{attribute}", module._readings.put(attribute, value))

    return property(torch.jit.unused(get), put)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _move(readings: Readings, device: torch.device) -> None:
    """A compiler runs this while it traces, so the tensor is an input of its graph."""
    kept = readings._kept
    if kept.device != device:
        with torch.inference_mode(False):
            dtype = accumulation_dtype(device)
            readings._kept = torch.full_like(kept, torch.nan, dtype=dtype, device=device)
    if device.type == "cuda":
        mark_static(readings._kept)
