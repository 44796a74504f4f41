"""A layer put after a module of someone else's model, by hooks."""

import inspect
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._compat.pytorch import (
    autograd_clock,
    is_compiled_in_place,
    make_compiled_code_see_hooks,
    running_autograd_node,
)
from .modules import find, unwrapped
from .outputs import Field, changed, check_field

_CALLS_REMEMBERED = 64


class Attachment:
    """The handle that `attach` returns. It is also the hook on the module."""

    def __init__(
        self,
        layer: nn.Module,
        model: nn.Module,
        name: str,
        field: Field,
        mask: str | Callable[[Mapping[str, Any]], Tensor | None] | None,
    ) -> None:
        if not (isinstance(mask, str | None) or callable(mask)):
            raise TypeError(f"mask must be a keyword of the model or a function, got {mask!r:.40}")
        module = find(model, name)
        if isinstance(module, nn.ModuleList | nn.ModuleDict):
            raise ValueError(f"{name!r} is never called: name one of the modules in it")
        if any(unwrapped(m) is not m or is_compiled_in_place(m) for m in model.modules()):
            make_compiled_code_see_hooks()
        self.layer, self._name, self._field, self._mask = layer, name, check_field(field), mask
        parameters = inspect.signature(unwrapped(model).forward).parameters.values()
        self._keywords = [
            p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        self._current: Tensor | None = None
        self._running = False
        self._earlier: deque[tuple[int, Tensor | None]] = deque(maxlen=_CALLS_REMEMBERED)
        self._handles = [module.register_forward_hook(self)]
        if mask is not None:
            self._handles.append(model.register_forward_pre_hook(self._begin, with_kwargs=True))
            self._handles.append(model.register_forward_hook(self._end, always_call=True))

    def remove(self) -> None:
        """Take the layer off the model."""
        for handle in self._handles:
            handle.remove()
        self._earlier.clear()

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Any:
        if not (module.training and torch.is_grad_enabled()):
            return None
        mask = None if self._mask is None else self._mask_of_this_call()
        return changed(output, self._field, f"module {self._name!r}", lambda z: self.layer(z, mask))

    def _begin(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._running = True
        if not torch.is_grad_enabled():
            return
        keywords = dict(zip(self._keywords, args, strict=False)) | kwargs
        if len(args) == 1 and isinstance(args[0], Mapping):  # as a SentenceTransformer takes them
            keywords = {**keywords, **args[0]}
        if callable(self._mask):
            self._current = self._mask(keywords)
        elif self._mask in keywords or self._mask in self._keywords:
            self._current = keywords.get(str(self._mask))
        else:
            raise ValueError(f"the model's call has no {self._mask!r}: use one of {[*keywords]}")
        if not torch.compiler.is_compiling():
            self._earlier.append((autograd_clock() or 0, self._current))

    def _end(self, model: nn.Module, inputs: Any, output: Any) -> None:
        self._running = False

    def _mask_of_this_call(self) -> Tensor | None:
        """Activation checkpointing runs the module again later, perhaps after other calls."""
        if self._running or torch.compiler.is_compiling():
            return self._current
        if (node := running_autograd_node()) is None:
            raise ValueError(
                f"{self._name!r} ran outside of a call of the model, so its mask is unknown: "
                "attach to the model that the training step calls"
            )
        masks = [mask for start, mask in self._earlier if start <= node]
        return masks[-1] if masks else self._current
