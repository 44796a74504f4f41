"""Finding submodules, through the wrappers of compilation and sharding."""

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
