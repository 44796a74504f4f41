"""Finding submodules, through the wrappers of compilation and sharding."""

import difflib
import fnmatch
import re
from collections.abc import Iterator, Sequence

from torch import nn

from .._compat.pytorch import WRAPPED_MODULE_NAMES, children_by_name

_MAIN_SHARE = 0.02  # of the largest list's parameters


def submodules(model: nn.Module) -> dict[str, nn.Module]:
    """The submodules by their names, and by those that they had before wrapping.

    A name stands for the outermost wrapper, where a hook stays outside of compiled code.
    """
    by_full_name = dict(model.named_modules(remove_duplicate=False))
    named: dict[str, nn.Module] = {}
    for name, module in by_full_name.items():
        named.setdefault(
            ".".join(p for p in name.split(".") if p not in WRAPPED_MODULE_NAMES), module
        )
    return named | by_full_name


def unwrapped(module: nn.Module) -> nn.Module:
    inner = next(
        (child for name, child in module.named_children() if name in WRAPPED_MODULE_NAMES), None
    )
    return module if inner is None else unwrapped(inner)


def find(model: nn.Module, name: str) -> nn.Module:
    modules = submodules(model)
    if name not in modules:
        close = difflib.get_close_matches(str(name), list(modules), 12, 0)
        choices = [other for other in modules if other and other in close]
        raise ValueError(f"the model has no submodule {name!r}: use one of {choices}, or the like")
    return modules[name]


def matching(model: nn.Module, patterns: str | Sequence[str]) -> dict[str, nn.Module]:
    """The modules of these names or glob patterns. A * crosses dots only if it must."""
    modules, matches = submodules(model), {}
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not isinstance(pattern, str):
            raise TypeError(
                f"modules must be names as named_modules gives them, got {pattern!r:.40}"
            )
        names = [name for name in modules if name and fnmatch.fnmatchcase(name, pattern)]
        names = [
            name for name in names if not set(name.split(".")) & set(WRAPPED_MODULE_NAMES)
        ] or names
        level = [name for name in names if name.count(".") == pattern.count(".")]
        for name in [pattern] if pattern in modules else level or names or [pattern]:
            matches[name] = modules[name] if name in modules else find(model, name)
    if not matches:
        raise ValueError("modules is empty: name some, or pass None for the model's blocks")
    return matches


def names_of_runs(model: nn.Module, name: str) -> list[str]:
    """The names of a module that one list holds several times, in order, or else its one name."""
    modules, pattern = submodules(model), re.sub(r"\d+", "0", name)
    alike = (other for other in modules if re.sub(r"\d+", "0", other) == pattern)
    return [other for other in alike if modules[other] is modules[name]]


def stacks_of(model: nn.Module) -> tuple[dict[str, nn.Module], set[str]]:
    """The blocks of the model's main lists, and the names of those beyond its largest stack.

    A stack is a list of like blocks, and the largest counts with all others of its kind. A
    `Sequential` is its own stack, unless it mostly wraps a model that has one.
    """
    inner = unwrapped(model)
    lists, children = dict(_lists(inner, "")), [*children_by_name(inner)]
    stacks = {name: x for name, x in lists.items() if len(_kinds(x)) == 1 and [*x[0].children()]}
    largest = max((stacks or lists).values(), key=_size, default=None)
    wraps = isinstance(largest, nn.ModuleList) and bool(stacks) and len(children) < 5
    if isinstance(inner, nn.Sequential) and not wraps:
        return matching(model, children), set()
    if largest is None:
        raise ValueError(
            f"the model has no list of blocks: name its layers, as in modules={children or ['']}"
        )
    first = {name for name, x in stacks.items() if _kinds(x) == _kinds(largest)}
    first = first or {name for name, x in lists.items() if x is largest}

    def is_main(blocks: nn.Module) -> bool:
        """Beside a stack, a list of plain layers is a stem or a head."""
        has_blocks = any([*block.children()] for block in blocks.children())
        beside_a_stack = stacks or isinstance(largest, nn.ModuleList)
        return (has_blocks or not beside_a_stack) and _size(blocks) > _MAIN_SHARE * _size(largest)

    names = {
        f"{name}.{key}": name in first
        for name, blocks in lists.items()
        if name in first or is_main(blocks)
        for key in children_by_name(blocks)
    }
    return matching(model, [*names]), {name for name, is_first in names.items() if not is_first}


def _lists(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Sequential | nn.ModuleList]]:
    """The outermost ones below a module."""
    for name, child in unwrapped(module).named_children():
        if isinstance(inner := unwrapped(child), nn.Sequential | nn.ModuleList) and len(inner):
            yield prefix + name, inner
        else:
            yield from _lists(inner, f"{prefix}{name}.")


def _kinds(blocks: nn.Module) -> set[type]:
    return {type(unwrapped(block)) for block in blocks.children()}


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def channels_of(module: nn.Module) -> set[int]:
    """The widths of a module that mixes its features by convolutions alone. Else it is empty."""
    mixing = [m for m in module.modules() if any(p.ndim > 1 for p in m.parameters(recurse=False))]
    convolutions = [m for m in mixing if isinstance(m, nn.Conv1d | nn.Conv2d | nn.Conv3d)]
    return {m.out_channels for m in convolutions} if len(convolutions) == len(mixing) else set()
