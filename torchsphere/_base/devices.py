"""Where to compute: a device that the user names, and one that all ranks can share."""

import contextlib
from typing import TypeAlias

import torch
from torch import Tensor

from .advice import Advice, Argument
from .distributed import Ranks

DeviceLike: TypeAlias = torch.device | str | int | None


def check_device(device: object) -> torch.device:
    """Return the device with its index, if this machine has it."""
    if isinstance(device, bool) or not isinstance(device, torch.device | str | int):
        raise TypeError(f"device must be a torch.device or a name such as 'cuda', got {device!r}")
    try:
        probe = torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:  # it depends on the backend
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            Advice(
                "{} is not available ({}): check its name, the driver and the build of torch, or "
                "pass {}",
                Argument("device", str(device)),
                cause,
                Argument("device", "cpu"),
            )
        ) from None
    if probe.is_meta:
        raise ValueError("the meta device has no values to compute with: name another")
    return probe.device


def if_available(device: object) -> torch.device | None:
    """`check_device`, with `None` in place of an error."""
    with contextlib.suppress(TypeError, ValueError):
        return check_device(device)
    return None


def common_device(mine: torch.device, has_rows: bool, ranks: Ranks) -> torch.device:
    """This rank's device, of a kind that all ranks compute on.

    Tiles, steps and routes follow the kind of device, and ranks that share work must cut it alike.
    So a rank without rows joins the others' kind. If they cannot agree, all take the CPU.
    """
    peers = ranks.gather((mine.type, has_rows))
    if len({kind for kind, _ in peers}) == 1:
        return mine
    wanted = [kind for kind, rows in peers if rows]
    if not has_rows and wanted and mine.type not in wanted:
        mine = if_available(wanted[0]) or mine
    return mine if len(set(ranks.gather(mine.type))) == 1 else torch.device("cpu")


def upload(x: Tensor, device: torch.device) -> Tensor:
    """`x` on the device. CUDA is not waited for, but MPS would read `x` after it is freed."""
    return x.to(device, non_blocking=device.type == "cuda")


def is_capturing(device: torch.device) -> bool:
    """Whether operators on this device are being recorded into a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_out_of_memory(error: RuntimeError) -> bool:
    """Whether a device is full. cuBLAS, cuSOLVER and MPS say so only in words."""
    words = ("out of memory", "ALLOC_FAILED", "cusolverDnCreate")
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)
