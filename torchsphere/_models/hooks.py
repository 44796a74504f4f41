"""Listening to a submodule without upsetting compiled code."""

from collections.abc import Callable
from typing import Any

from torch import nn

from .._compat.pytorch import forward_hooks


class Hook:
    """A forward hook that is on the model only during a step.

    Compiled code ignores hooks that come after it was traced, unless told to check for them. It
    also traces again for every new handle, so each step reuses the first one's key.
    """

    def __init__(self, function: Callable[[nn.Module, Any, Any], None]) -> None:
        self._function = function
        self._module: nn.Module | None = None
        self._key: int | None = None

    def attach(self, module: nn.Module) -> None:
        if self._key is None:
            self._key = module.register_forward_hook(self._function).id
        self._module, forward_hooks(module)[self._key] = module, self._function

    def detach(self) -> None:
        if self._module is not None and self._key is not None:
            forward_hooks(self._module).pop(self._key, None)
        self._module = None
