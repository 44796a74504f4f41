"""Rows that come in groups: their labels, and how groups of unequal size are worked on together."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.seeds import Seeds
from .._base.workspace import chunk_size
from .arrays import Array, from_dlpack
from .rows import Rows

Labels: TypeAlias = Iterable[Hashable]  # also a tensor, an array or a series
P = ParamSpec("P")
R = TypeVar("R")


def refuses_groups(instead: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a call that needs independent rows: `groups=` gets an error that says what to do."""

    def decorate(call: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(call)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            if "groups" in kwargs:
                raise TypeError(f"{call.__qualname__} takes no groups: {instead}")
            return call(*args, **kwargs)

        return checked

    return decorate


def labelled(
    rows: Rows, groups: Any, least: int = 2, seen: dict[object, int] | None = None
) -> Rows:
    """The rows with their labels, if there are any. They must form at `least` so many groups."""
    if groups is not None:
        rows = replace(rows, groups=number_labels(groups, rows.n, seen))
    if rows.groups is not None and rows.n_units < least:
        raise ValueError(f"{rows.names[0]} needs at least {least} groups, got {rows.n_units}")
    return rows


def from_zero(groups: Array) -> Array:
    """The numbers of the groups, without gaps."""
    return np.asarray((np.bincount(groups) > 0).cumsum()[groups] - 1)


def one_of_each(groups: Array, seeds: Seeds) -> Array:
    """The number of a random row of each group."""
    order = seeds.on_the_host("one of each").permutation(len(groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def number_labels(groups: Any, n: int, seen: dict[object, int] | None = None) -> Array:
    """Each row's group, counted from 0 in the order in which the labels first appear.

    Calls that share `seen` give equal labels equal numbers.
    """
    numbers = numbered(checked_labels(groups, n), seen)
    if (numbers == numbers[:1]).all():
        raise ValueError(
            "groups has a single label, so no two rows are independent. One long series is not "
            "covered: use several independent ones"
        )
    return numbers


def numbered(labels: Array, seen: dict[object, int] | None = None) -> Array:
    """`number_labels`, for labels that have been checked."""
    if labels.dtype.kind in "OT" or seen is not None:
        seen = {} if seen is None else seen
        return np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()])
    _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(first.argsort().argsort()[numbers])


def rank_in_group(groups: Array) -> Array:
    """For each row, how many earlier rows are in its group."""
    sizes, ranks = np.bincount(groups), np.empty_like(groups)
    starts = (sizes.cumsum() - sizes).repeat(sizes)
    ranks[groups.argsort(kind="stable")] = np.arange(len(groups)) - starts
    return ranks


def checked_labels(groups: Any, n: int | None = None, name: str = "groups") -> Array:
    """The labels as an array on the host. There must be `n`, if that is known, and none missing."""
    labels = _as_array(groups)
    if labels.ndim != 1 or n not in (None, len(labels)):
        rows = "row" if n is None else f"of the {n:,} rows"
        raise ValueError(
            f"{name} must hold one label for each {rows}, got shape {labels.shape}. A "
            "batch shares them, and a mask on the rows must be applied to the labels too"
        )
    of_objects = labels.dtype.kind in "OT"
    missing = np.array([*map(_is_missing, labels)], bool) if of_objects else labels != labels
    if (missing := missing | np.ma.getmask(groups)).any():
        raise ValueError(
            f"{name} has no label for row {missing.argmax()} (counting from 0): give such rows "
            "their labels, or leave them out"
        )
    return labels


def _as_array(groups: Any) -> Array:
    if isinstance(groups := from_dlpack(groups), Tensor):
        return (groups.cpu().double() if groups.is_floating_point() else groups).numpy(force=True)
    # NumPy would turn a NaN among strings into "nan", and pairs into a second axis.
    one_by_one = isinstance(groups, Iterable) and not hasattr(groups, "__array__")
    if not one_by_one or isinstance(groups, str | bytes | range | Set | Mapping):
        groups = np.asarray(groups)
        if groups.dtype.kind != "O" or groups.ndim != 1:
            return np.asarray(groups)
    return np.fromiter(map(_as_key, groups), dtype=object)


def _as_key(label: Any) -> Any:
    """A label that compares by value, as a tensor does not."""
    label = label.tolist() if isinstance(label, Tensor | np.ndarray) else label
    return tuple(map(_as_key, label)) if isinstance(label, list | tuple) else label


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def on_device(x: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(x).to(like.device)


class Numbers(NamedTuple):
    """The number of each row's group, twice: shapes follow from the host's, and indices are made
    from the device's. So labels are uploaded only once.
    """

    host: Array
    device: Tensor

    @classmethod
    def of(cls, numbers: Array, like: Tensor) -> "Numbers":
        return cls(numbers, on_device(numbers, like))


class Stack(NamedTuple):
    """Some groups of like size, padded to one size.

    Attributes:
        groups: their numbers.
        rows, real: `(groups, size)`, the numbers of their rows, and which are not padding.
    """

    groups: Tensor
    rows: Tensor
    real: Tensor

    def take(self, x: Tensor) -> Tensor:
        """`(..., groups, size, d)` from the rows `(..., n, d)`. The padding is zero."""
        return x[..., self.rows, :].mul_(self.real[..., None])

    def put(self, x: Tensor, stacked: Tensor) -> None:
        """The inverse of `take`, for an `x` with one more row, which receives the padding."""
        places = self.rows.where(self.real, x.shape[-2] - 1)
        x.index_copy_(-2, places.flatten(), stacked.flatten(-3, -2))


def stacks(numbers: Numbers, width: int, least: int = 1) -> Iterator[Stack]:
    """All groups. Padding at most doubles a group.

    A stack is a bounded working set, if a row takes `width` numbers and a group at `least` so many.
    """
    counts, device = np.bincount(numbers.host), numbers.device.device
    ordered, members = numbers.device.sort(stable=True)
    ends = torch.searchsorted(ordered, torch.arange(len(counts) + 1, device=device))
    starts, sizes = ends[:-1], ends.diff()
    by_octave = torch.bucketize(sizes, 2 ** torch.arange(31, device=device), right=True)
    _, octaves = np.frexp(counts)
    in_turn = by_octave.argsort(stable=True).split(np.bincount(octaves).tolist())
    for octave in np.unique(octaves[counts > 0]):
        places = torch.arange(counts[octaves == octave].max(), device=device)
        for some in in_turn[octave].split(chunk_size(max(len(places) * width, least), device)):
            rows = members[(starts[some, None] + places).clamp(max=len(members) - 1)]
            yield Stack(some, rows, places < sizes[some, None])
