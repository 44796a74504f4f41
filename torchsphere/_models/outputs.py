"""The tensor inside what a module returns."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from torch import Tensor

Field: TypeAlias = str | int | None


def check_field(field: Any) -> Field:
    if not isinstance(field, str | int | None):
        raise TypeError(f"field must be a name or a position, got {field!r}")
    return field


def pick(output: Any, field: Field, source: str) -> Tensor:
    """The tensor at `field`, such as "hidden_states.-1". `source` names the output in errors."""
    for step in _path(output, field, source):
        output = _entry(output, step)
    if not isinstance(output, Tensor):
        choices = f", one of {list(output)}" if isinstance(output, Mapping) else ""
        raise TypeError(
            f"{source} must give a tensor, got {type(output).__name__}: "
            f"pick it with field={choices}"
        )
    return output


def changed(output: Any, field: Field, source: str, change: Callable[[Tensor], Tensor]) -> Any:
    """A shallow copy of the output, in which that tensor has gone through `change`."""

    def rebuilt(holder: Any, path: list[Any]) -> Any:
        if not path:
            return change(pick(output, field, source))
        step, new = path[0], rebuilt(_entry(holder, path[0]), path[1:])
        if isinstance(holder, tuple):
            items = [*holder]
            items[getattr(holder, "_fields").index(step) if isinstance(step, str) else step] = new  # noqa: B009
            return getattr(holder, "_make", type(holder))(items)
        holder = type(holder)(holder) if type(holder) in (dict, list) else copy.copy(holder)
        if isinstance(holder, Mapping | list) and (isinstance(step, int) or step in holder):
            holder[step] = new  # type: ignore[index]
        else:
            setattr(holder, step, new)
        return holder

    return rebuilt(output, _path(output, field, source))


def _path(holder: Any, field: Field, source: str) -> list[Any]:
    """Keys, positions and attributes. By default the first of a tuple, or a mapping's only one."""
    if field is None:
        only = [*holder] if isinstance(holder, Mapping) and len(holder) == 1 else []
        return [0] if isinstance(holder, tuple) else only
    path = []
    for word in (
        [field] if isinstance(holder, Mapping) and field in holder else str(field).split(".")
    ):
        step: Any = word
        if isinstance(holder, list | tuple) and str(word).lstrip("-").isdigit():
            step, there = int(word), -len(holder) <= int(word) < len(holder)
        else:
            named = not isinstance(holder, Tensor) and getattr(holder, str(word), None) is not None
            there = named or (isinstance(holder, Mapping) and word in holder)
        if not there:
            choices = f": use one of {list(holder)}" if isinstance(holder, Mapping) else ""
            raise ValueError(
                f"{source} gave a {type(holder).__name__} with no field {word!r}{choices}"
            )
        path.append(step)
        holder = _entry(holder, step)
    return path


def _entry(holder: Any, step: Any) -> Any:
    keyed = isinstance(step, int) or (isinstance(holder, Mapping) and step in holder)
    return holder[step] if keyed else getattr(holder, step)
