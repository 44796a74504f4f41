"""Small tensors that depend on a function's arguments alone, and are made once."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._compat.pytorch import makes_fake_tensors
from .devices import is_capturing

P = ParamSpec("P")
T = TypeVar("T")

_MOST_KEPT = 256  # for each function
_LOCK = threading.Lock()
_IN_GRAPHS: set["_Kept[Any]"] = set()  # a CUDA graph holds their addresses, so they stay for good


def constants(make: Callable[P, T]) -> Callable[P, T]:
    """Remember what `make` returns, except while tracing. Its last argument must be the device."""
    remembered: OrderedDict[Hashable, _Kept[T]] = OrderedDict()

    @functools.wraps(make)
    def get(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling() or makes_fake_tensors():
            return make(*args, **kwargs)
        device: Any = args[-1]
        kept = remembered.get(args)
        if is_capturing(device):
            if kept is None:  # its values will exist only once the graph is replayed
                return make(*args, **kwargs)
            _IN_GRAPHS.add(kept)
            return kept.value
        if kept is None:
            with torch.inference_mode(False):
                kept = _Kept(make(*args, **kwargs), _current_stream(device))
            with _LOCK:
                remembered[args] = kept
                if len(remembered) > _MOST_KEPT:
                    remembered.popitem(last=False)
        return kept.on(_current_stream(device))

    return get


class _Kept(Generic[T]):
    """A tensor, or a tuple or a dataclass that holds some, and the CUDA stream that made it."""

    def __init__(self, value: T, stream: torch.cuda.Stream | None) -> None:
        self.value, self._maker, self._readers = value, stream, {stream}

    def on(self, stream: torch.cuda.Stream | None) -> T:
        """A new reader waits until the value is written, and keeps its memory from being reused."""
        if stream not in self._readers and stream is not None and self._maker is not None:
            stream.wait_stream(self._maker)
            for tensor in _tensors_in(self.value):
                tensor.record_stream(stream)
            self._readers.add(stream)
        return self.value


def _current_stream(device: torch.device) -> torch.cuda.Stream | None:
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    items = value if isinstance(value, tuple) else vars(value).values()
    return [item for item in items if isinstance(item, Tensor)]
