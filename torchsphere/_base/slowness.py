"""How long work takes, from its flops, and the warning if that is long."""

import torch

from .advice import Advice
from .warning import warn

SECOND = 1.2e11  # the flops of two CPU cores in float32
ACCELERATION = 100  # a guess, until `benchmarks.gpu` has measured it
_LONG = 75  # seconds


def speed_of(device: torch.device) -> int:
    return 1 if device.type == "cpu" else ACCELERATION


def is_long(flops: float) -> bool:
    return flops / SECOND > _LONG


def warn_if_long(work: str, flops: float, fix: str) -> None:
    if is_long(flops):
        time = in_words(flops / SECOND)
        slow = f"{work} will be slow: up to about {time} on a small machine"
        warn(Advice("{}. To be quicker, {}", slow, fix))


def in_words(seconds: float) -> str:
    """For 2 seconds or more."""
    units = ((3600, "hours"), (60, "minutes"), (1, "seconds"))
    size, unit = next(unit for unit in units if seconds >= 2 * unit[0])
    return f"{seconds / size:,.0f} {unit}"
