"""The mask of the model's call that a submodule is running for.

Activation checkpointing runs the submodule again in the backward pass, perhaps after other calls.
There are two ways to tell for which call, and each covers where the other fails.

- Autograd numbers its nodes, so the running node's number falls in the range that one call made.
  But each thread counts for itself, and compiled code cannot ask.
- Autograd finishes a later call before it turns to an earlier one, so a hook on a call's outputs
  announces that call. But the loss may use none of the outputs that can be found.
"""

import functools
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.warning import warn
from .._compat.exporting import is_exporting
from .._compat.pytorch import (
    base_of,
    in_backward_pass,
    next_node_number,
    outside_selective_checkpointing,
    running_node_number,
)
from .shapes import leaves

_CALLS_REMEMBERED = 64


class _Call(NamedTuple):
    mask: Tensor | None
    thread: int
    nodes: range


class CallMasks:
    """Masks go by thread, since the replicas of `DataParallel` share their hooks."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._forward: dict[int, _Call] = {}
        self._backward: dict[int, Tensor | None] = {}
        self._finished: deque[_Call] = deque(maxlen=_CALLS_REMEMBERED)
        self._eager_calls = 0  # since a recomputation
        # Compiled code knows no threads and takes no hooks. It has these instead:
        self._latest: Tensor | None = None
        self._running = False
        self._compiled_calls = torch.zeros((), dtype=torch.int64, device="cpu")

    def begin(self, mask: Tensor | None) -> None:
        self._latest, self._running = mask, True
        if not torch.compiler.is_compiling():
            thread, first_node = threading.get_ident(), next_node_number()
            self._forward[thread] = _Call(mask, thread, range(first_node, first_node))
            self._backward.clear()
            self._eager_calls += 1
        elif not is_exporting():
            self._compiled_calls.add_(1)

    def end(self, output: Any) -> None:
        self._running = False
        if torch.compiler.is_compiling() or threading.get_ident() not in self._forward:
            return
        call = self._forward.pop(threading.get_ident())
        self._finished.append(call._replace(nodes=range(call.nodes.start, next_node_number())))
        resume = torch.utils.hooks.unserializable_hook(functools.partial(self._resume, call.mask))
        for tensor in _tensors_in(output):
            # A view loses its hooks when it is changed in place, and its base does not.
            for hooked in {tensor, base_of(tensor)}:
                if hooked.grad_fn is not None:
                    hooked.register_hook(resume)

    def _resume(self, mask: Tensor | None, gradient: Tensor | None = None) -> None:
        self._latest = self._backward[threading.get_ident()] = mask

    def follow_backward_pass(self) -> None:
        """Put in force the mask of the call that made the running node, if that is certain."""
        thread, node = threading.get_ident(), running_node_number()
        makers = [call for call in [*self._finished] if node in call.nodes]
        if len(makers) == 1:
            # A recomputation makes nodes too, in a thread whose numbers may be the same.
            may_be_own = makers[0].thread != thread and node < next_node_number()
            if not (may_be_own and thread in self._backward):
                self._resume(makers[0].mask)

    def current(self) -> Tensor | None:
        if torch.compiler.is_compiling():
            return self._latest
        thread = threading.get_ident()
        if thread in self._forward:
            return self._forward[thread].mask
        if self._running:
            return self._latest
        if not in_backward_pass():
            raise ValueError(
                f"{self._name!r} ran outside of a call of the model, so its mask is unknown: "
                "attach to the model that the training step calls"
            )
        self.follow_backward_pass()
        with outside_selective_checkpointing():
            calls = int(self._compiled_calls) + self._eager_calls
            self._compiled_calls.zero_()
        self._eager_calls = 0
        if thread not in self._backward and calls > 1:
            warn(
                f"a checkpoint recomputes {self._name!r} after several calls of the model, and the "
                "layer cannot tell for which, so it uses the last one's mask. Compile the blocks "
                "and not the whole model, or run a backward pass after each call"
            )
        return self._backward.get(thread, self._latest)


def _tensors_in(output: Any, depth: int = 2) -> Iterator[Tensor]:
    """Also those in the attributes of an object, such as a dataclass or a distribution."""
    for item in leaves(output):
        if isinstance(item, Tensor):
            yield item
        elif depth:
            yield from _tensors_in(getattr(item, "__dict__", None), depth - 1)
