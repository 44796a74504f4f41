"""The values that a regularizer shows after a call, such as `last_zeta`."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import accumulation_dtype
from .._compat.exporting import is_exporting
from .._compat.pytorch import TRACING_TAKES_OBJECTS, makes_fake_tensors, mark_static
from .objective import Evaluation


class Readings:
    """A call without a pair repeats the previous values, since NaN would end a watched run.

    They are remembered in a tensor that is written in place. The previous call's own outputs would
    not do, since a CUDA graph frees them when the next step begins.
    """

    def __init__(self, names: tuple[str, ...], known: dict[str, Tensor | None]) -> None:
        self._names = names
        with torch.inference_mode(False):
            self._kept = torch.full((len(names),), torch.nan, dtype=torch.float64, device="cpu")
        for i, name in enumerate(names):
            if (value := known.get(name)) is not None and not value.is_meta:
                self._kept[i] = value.cpu()

    def after(self, evaluation: Evaluation, like: Tensor) -> dict[str, Tensor]:
        """The values to show, in the dtype and on the device of `like`."""
        readings, has_pair = evaluation.readings, evaluation.has_pair
        compiling = torch.compiler.is_compiling()
        if is_exporting() if compiling else makes_fake_tensors():
            return readings
        if TRACING_TAKES_OBJECTS or not compiling:
            _move(self, like.device)
        if self._kept.device != like.device:
            return readings
        if readings:
            new = torch.stack([readings[name] for name in self._names])
            self._kept.copy_(new if has_pair is None else new.where(has_pair, self._kept))
        return dict(zip(self._names, self._kept.to(like.dtype, copy=True), strict=True))

    def follow(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Go to the device that a module's `to` or `cuda` sends tensors to."""
        _move(self, convert(self._kept.new_empty(0, dtype=torch.float32)).device)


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
