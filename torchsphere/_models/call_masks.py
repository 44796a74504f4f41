"""The mask of the model's call that a submodule is running for.

Activation checkpointing runs the submodule again in the backward pass, perhaps after other calls.
Autograd finishes a later call before it turns to an earlier one. So a hook on each call's outputs
can put that call's mask in force in time.
"""

import functools
import threading
from typing import Any

import torch
from torch import Tensor

from .._compat.pytorch import in_backward_pass, outside_selective_checkpointing
from .._core.base.checks import warn
from .shapes import leaves


class CallMasks:
    """Masks go by thread, since the replicas of `DataParallel` share their hooks."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._forward: dict[int, Tensor | None] = {}
        self._backward: dict[int, Tensor | None] = {}
        # Compiled code knows no threads and takes no hooks. It has these instead:
        self._latest: Tensor | None = None
        self._running = False
        self._calls = torch.zeros((), dtype=torch.int64, device="cpu")  # since a backward pass

    def begin(self, mask: Tensor | None) -> None:
        self._latest, self._running = mask, True
        self._calls.add_(1)
        if not torch.compiler.is_compiling():
            self._forward[threading.get_ident()] = mask
            self._backward.clear()

    def end(self, output: Any) -> None:
        self._running = False
        if torch.compiler.is_compiling() or threading.get_ident() not in self._forward:
            return
        resume = functools.partial(self._resume, self._forward.pop(threading.get_ident()))
        for tensor in leaves(output):
            if isinstance(tensor, Tensor) and tensor.grad_fn is not None:
                tensor.register_hook(torch.utils.hooks.unserializable_hook(resume))

    def _resume(self, mask: Tensor | None, gradient: Tensor) -> None:
        self._latest = self._backward[threading.get_ident()] = mask
        self._calls.zero_()

    def current(self) -> Tensor | None:
        if torch.compiler.is_compiling():
            return self._latest
        thread = threading.get_ident()
        if thread in self._forward:
            return self._forward[thread]
        if self._running:
            return self._latest
        if not in_backward_pass():
            raise ValueError(
                f"{self._name!r} ran outside of a call of the model, so its mask is unknown: "
                "attach to the model that the training step calls"
            )
        with outside_selective_checkpointing():
            calls = int(self._calls)
            self._calls.zero_()
        if thread not in self._backward and calls > 1:
            warn(
                f"a checkpoint recomputes {self._name!r} after several calls of the model, and the "
                "layer cannot tell for which, so it uses the last one's mask. Compile the blocks "
                "and not the whole model, or run a backward pass after each call"
            )
        return self._backward.get(thread, self._latest)
