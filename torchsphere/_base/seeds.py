"""Independent random streams, all derived from what the caller passed as `generator`."""

import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

GeneratorLike: TypeAlias = torch.Generator | int | None
# Positive random integers of a shape, on a device:
RandomKeys: TypeAlias = Callable[[Sequence[int], torch.device], Tensor]


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=7).digest(), "little")


@dataclass(frozen=True)
class Seeds:
    """A tree of seeds, whose branches have names.

    A seed is never used raw. Someone who draws Gaussian data after `torch.manual_seed(0)` and
    passes `generator=0` would otherwise get every row back as its own twin.
    """

    root: int

    @classmethod
    def of(cls, generator: GeneratorLike) -> "Seeds":
        """Take a seed as it is, or draw one from a generator, which advances it."""
        if isinstance(generator, torch.Generator) and generator.device.type != "cpu":
            # Reading a draw would wait for the device. The state is on the host.
            state = bytes(generator.get_state().tolist())
            torch.rand(1, generator=generator, device=generator.device)
            return cls(_digest(state))
        if generator is None or isinstance(generator, torch.Generator):
            return cls(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        if isinstance(generator, bool) or not hasattr(generator, "__index__"):
            raise TypeError(
                f"generator must be a torch.Generator, an integer seed or None, got {generator!r}"
            )
        return cls(_digest(str(operator.index(generator)).encode()))

    def branch(self, *names: object) -> "Seeds":
        """The seeds for one part of the work."""
        return Seeds(_digest(repr((self.root, *names)).encode()))

    def generator(self, name: str, device: torch.device, index: int = 0) -> torch.Generator:
        """Stream number `index` of those called `name`."""
        # The CPU generator keeps 32 bits of a seed. Counting, unlike hashing, never collides.
        seed = self.branch(name).root + index
        return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)

    def on_the_host(self, *names: object) -> np.random.Generator:
        """NumPy's generator, for work on labels."""
        return np.random.default_rng(self.branch(*names).root)


def random_integers(
    low: int,
    high: int,
    shape: Sequence[int],
    generator: torch.Generator | None,
    device: torch.device,
) -> Tensor:
    """`torch.randint`, which cannot be compiled for a changing shape if given `generator=None`."""
    if high > 2**31 and device.type not in ("cpu", "cuda"):  # older versions of MPS draw 32 bits
        upper, lower = (
            random_integers(0, x, shape, generator, device) for x in ((high - low) >> 31, 2**31)
        )
        return low + upper * 2**31 + lower
    if generator is None:
        return torch.randint(low, high, shape, device=device)
    return torch.randint(low, high, shape, generator=generator, device=device)


def keys_from(generator: torch.Generator | None) -> RandomKeys:
    """Keys from a generator, or with `None` from the global one."""
    return lambda shape, device: random_integers(1, 2**31, shape, generator, device)


def hashed_keys(counter: Tensor, shape: Sequence[int], device: torch.device) -> Tensor:
    """Keys that depend on a counter alone, which this advances.

    The global generator is left as it was, and unlike a generator of our own this can be compiled.
    """
    places = torch.arange(math.prod(shape), device=device).view(*shape)
    return 1 + _scramble(_scramble(places) ^ _scramble(counter.add_(1)))


def _scramble(x: Tensor) -> Tensor:
    """A hash of 32-bit integers, by shifts and an odd multiplier. No product overflows int64."""
    x = x & 0xFFFFFFFF
    for _ in range(2):
        x = ((x ^ (x >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return x ^ (x >> 16)
