"""Count on the CPU what an accelerator would do: operators, reads from the device, and memory."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsphere._base import workspace

# Each makes the host wait: for values, or for a shape that depends on them.
_READS = {"item", "tolist", "numpy", "cpu", "equal", "allclose", "nonzero", "unique", "bincount"}
_READS |= {"__bool__", "__int__", "__float__", "__index__", "__array__"}
_READS |= {"linalg_svd", "linalg_eigvalsh", "linalg_eigh"}


class Reads(TorchFunctionMode):
    """Counts the calls that would wait for a device.

    Attributes:
        count: the reads, even those of tensors that are kept on the host.
        copies: the blocking copies to the device, of numbers, lists and tensors from the host. The
            package says "cpu" for the host, and passes a `torch.device` for the data's.
    """

    count = copies = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        index = tree_leaves(args[1]) if name == "__getitem__" else []
        masked = any(isinstance(i, Tensor) and i.dtype == torch.bool for i in index)
        self.count += name in _READS or masked
        kwargs = kwargs or {}
        given = tree_leaves((args, kwargs))
        from_host = [hasattr(x, "on_the_host") for x in given if isinstance(x, Tensor)]
        to_device = any(isinstance(x, torch.device) for x in given)
        if name == "to":
            to_device |= not all(from_host)
            self.copies += from_host[0] and to_device and "non_blocking" not in kwargs
        elif name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else args[1:2]
            self.copies += not from_host[0] and any(
                isinstance(i, list) or hasattr(i, "on_the_host") for i in parts
            )
        else:
            self.copies += name in ("tensor", "as_tensor") and to_device
            self.copies += name == "new_tensor" and not from_host[0]
        result = func(*args, **kwargs)
        stays = bool(from_host) and all(from_host) and not to_device
        if isinstance(result, Tensor) and (stays or kwargs.get("device") == "cpu"):
            vars(result)["on_the_host"] = True
        elif name == "to":  # which on the CPU returns the very same tensor
            vars(result).pop("on_the_host", None)
        return result


class Operators(TorchDispatchMode):
    """Counts the operators, the peak bytes of what they make, and its largest float64."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.count = self.views = self.bytes = self.peak = self.widest = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.count += 1
        self.views += func.is_view or func is torch.ops.aten._unsafe_view.default
        given = {
            id(x.untyped_storage()) for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)
        }
        for x in tree_leaves(result):
            if isinstance(x, Tensor) and id(storage := x.untyped_storage()) not in given:
                self.bytes += storage.nbytes()
                self.widest = max(self.widest, x.numel() * (x.dtype == torch.float64))
                weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.bytes)
        return result

    def _free(self, size: int) -> None:
        self.bytes -= size


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Use the tiles and working sets of an accelerator."""
    with mock.patch.object(workspace, "CPU", workspace.ACCELERATOR):
        yield
