"""The processes that work on one result. As in PyTorch, each is called a rank."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
RanksLike: TypeAlias = "bool | dist.ProcessGroup"


def is_distributed() -> bool:
    """Whether this process belongs to a process group."""
    return dist.is_available() and dist.is_initialized()


def check_ranks(distributed: Any) -> RanksLike:
    """Return a bool or a process group. `None`, 0 and 1 count as bools."""
    if distributed is None or (isinstance(distributed, int | np.bool_) and distributed in (0, 1)):
        return bool(distributed)
    if not isinstance(distributed, dist.ProcessGroup):
        raise TypeError(
            "distributed must be a bool or a process group that this rank belongs to, "
            f"got {distributed!r}"
        )
    return distributed


@dataclass(frozen=True)
class Ranks:
    """Collective operations. Every rank must call the same ones in the same order."""

    rank: int = 0
    size: int = 1
    group: Any = None
    device: torch.device | None = None  # the data's, for a group that cannot send from the host

    @classmethod
    def of(cls, distributed: RanksLike, data: object = None) -> "Ranks":
        """This process alone (`False`), all processes (`True`), or a process group.

        `data` is their device, or anything that has one.
        """
        if (distributed := check_ranks(distributed)) is False:
            return cls()
        if not is_distributed():
            raise ValueError(
                "distributed needs a process group: start the program with torchrun and call "
                "torch.distributed.init_process_group() first"
            )
        group = None if isinstance(distributed, bool) else distributed
        device = getattr(data, "device", data)
        device = device if isinstance(device, torch.device) else None
        return cls(dist.get_rank(group), dist.get_world_size(group), group, device)

    @classmethod
    def if_running(cls, distributed: RanksLike, data: object = None) -> "Ranks":
        """`of`, but this process alone while there is no process group."""
        return cls.of(distributed, data) if is_distributed() else cls()

    def owns(self, job: int) -> bool:
        """Whether a job falls to this rank, when jobs are dealt in turn."""
        return job % self.size == self.rank

    def span_of(self, count: int) -> slice:
        """This rank's share of so many items in a row."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, x: Tensor) -> Tensor:
        """The sum of `x` over the ranks."""
        if self.size == 1:
            return x
        total = self._staged(x).clone()
        dist.all_reduce(total, group=self.group)
        return total.to(x.device)

    def first(self, x: Tensor) -> Tensor:
        """The first rank's `x`."""
        return self.sum(x if self.rank == 0 else torch.zeros_like(x))

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, which may be any small Python object."""
        values = [value] * self.size
        if self.size > 1:
            # NCCL's staging buffers cannot be inference tensors.
            # They go on the current device, which need not be the data's.
            device = self._sending_device(torch.device("cpu"))
            with torch.inference_mode(False), made_current(device):
                dist.all_gather_object(values, value, group=self.group)
        return values

    def counts(self, count: int) -> list[int]:
        """Every rank's `count`."""
        mine = [count * (rank == self.rank) for rank in range(self.size)]
        return self.sum(torch.tensor(mine, device="cpu")).tolist()

    def concatenate(self, x: Tensor, *, equal: bool = False) -> list[Tensor]:
        """Every rank's rows `(..., n, d)`, without gradients. Unless `equal`, n is asked for."""
        counts = [x.shape[-2]] * self.size if equal else self.counts(x.shape[-2])
        padded = torch.nn.functional.pad(x.detach(), (0, 0, 0, max(counts) - x.shape[-2]))
        padded = self._staged(padded)
        parts = [torch.empty_like(padded) for _ in counts]
        dist.all_gather(parts, padded, group=self.group)
        return [part[..., :n, :].to(x.device) for part, n in zip(parts, counts, strict=True)]

    def exchange(self, x: Tensor, sending: list[int], receiving: list[int]) -> Tensor:
        """Send `sending[r]` rows of `x` to rank r, and return what the ranks sent here."""
        staged = self._staged(x)
        received = staged.new_empty(sum(receiving), *x.shape[1:])
        dist.all_to_all_single(received, staged, receiving, sending, group=self.group)
        return received.to(x.device)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any, so that none is left waiting.

        The block itself must not communicate.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
        except Exception as error:
            kind = next((k for k in (ValueError, TypeError) if isinstance(error, k)), RuntimeError)
            self.counts(1)
            self.gather((kind, f"on rank {self.rank}: {error}"))
            raise
        if any(self.counts(0)):
            failures: list[Any] = self.gather(None)
            kind, message = next(filter(None, failures))
            raise kind(message)

    def _staged(self, x: Tensor) -> Tensor:
        """`x` where the backend can send it from."""
        return x.to(self._sending_device(x.device)).contiguous()

    def _sending_device(self, held_on: torch.device) -> torch.device:
        backends = dict(pair.split(":") for pair in dist.get_backend_config(self.group).split(","))
        # gloo claims accelerators too, but lacks some collectives there.
        served = [kind for kind, name in backends.items() if kind == "cpu" or name != "gloo"]
        for device in (held_on, torch.device("cpu"), self.device):
            if device is not None and device.type in served:
                return device
        return torch.device((served or list(backends))[0])


def made_current(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """A context in which work without a device of its own goes to this one."""
    if device.index is None:
        return contextlib.nullcontext()
    return torch.accelerator.device_index(device.index)
