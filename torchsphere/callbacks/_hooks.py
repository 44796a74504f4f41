"""Listening to a submodule, through the wrappers of compilation and sharding."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


def submodules(model: nn.Module) -> dict[str, nn.Module]:
    """The submodules by their names, and by those that they had before wrapping.

    A name stands for the outermost wrapper, where a hook stays outside of compiled code.
    """
    found = dict(model.named_modules(remove_duplicate=False))
    named: dict[str, nn.Module] = {}
    for name, module in found.items():
        named.setdefault(".".join(p for p in name.split(".") if p not in _WRAPPERS), module)
    return named | found


def unwrapped(module: nn.Module) -> nn.Module:
    inner = next((child for name, child in module.named_children() if name in _WRAPPERS), None)
    return module if inner is None else unwrapped(inner)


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
        self._module, module._forward_hooks[self._key] = module, self._function

    def detach(self) -> None:
        if self._module is not None and self._key is not None:
            self._module._forward_hooks.pop(self._key, None)
        self._module = None


def make_compiled_code_see_hooks() -> None:
    """Once in a process: from now on graphs check for hooks, and those that do not are dropped."""
    if torch._dynamo.config.skip_nnmodule_hook_guards:
        torch._dynamo.config.skip_nnmodule_hook_guards = False
        torch.compiler.reset()
