"""A layer's strength and its counter, on each device that it runs on.

A CUDA graph would freeze a number from the host, and `mode="reduce-overhead"` skips a graph that
reads one. So the step reads tensors on its own device, which are only ever changed in place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._compat.exporting import is_exporting
from .._compat.pytorch import TRACING_TAKES_OBJECTS, makes_fake_tensors, mark_static


class Scalars(NamedTuple):
    share: Tensor
    counter: Tensor


class DeviceCopies:
    """The `host`'s scalars stay on the CPU, where reading them waits for nothing."""

    def __init__(self, share: float, counter: int) -> None:
        with torch.inference_mode(False):
            self.host = _scalars(share, counter, torch.device("cpu"))
        self._copies: dict[str, Scalars] = {}

    def on(self, device: torch.device) -> Scalars:
        compiling = torch.compiler.is_compiling()
        no_values = is_exporting() if compiling else makes_fake_tensors()
        if no_values or device.type in ("cpu", "meta"):
            return self.host
        if TRACING_TAKES_OBJECTS or not compiling:
            _copy_to(self, device)
        return self._copies.get(str(device), self.host)

    def set_share(self, share: float) -> None:
        for scalars in (self.host, *self._copies.values()):
            scalars.share.fill_(share)

    def count(self) -> int:
        """How far the counter has come on any device."""
        return max(int(scalars.counter) for scalars in (self.host, *self._copies.values()))


def _scalars(share: float, counter: int, device: torch.device) -> Scalars:
    return Scalars(
        torch.full((), share, dtype=torch.float32, device=device),
        torch.full((), counter, device=device),
    )


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _copy_to(copies: DeviceCopies, device: torch.device) -> None:
    """A compiler runs this while it traces, so the tensors are inputs of its graph."""
    if str(device) not in copies._copies:
        with torch.inference_mode(False):
            copies._copies[str(device)] = _scalars(float(copies.host.share), copies.count(), device)
    if device.type == "cuda":
        for scalar in copies._copies[str(device)]:
            mark_static(scalar)
