"""Rows that come in groups: their labels, and how groups of unequal size are worked on together."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._base.workspace import chunk_size
from .arrays import Array

Labels: TypeAlias = Iterable[Hashable]  # also a tensor, an array or a series


def number_labels(groups: Any, n: int) -> Array:
    """Each row's group, counted from 0 in the order in which the labels first appear."""
    labels = _as_array(groups)
    if labels.shape != (n,):
        raise ValueError(
            f"groups must hold one label for each of the {n:,} rows, got shape {labels.shape}. A "
            "batch shares them, and a mask on the rows must be applied to the labels too"
        )
    of_objects = labels.dtype.kind in "OT"
    missing = np.array([*map(_is_missing, labels)]) if of_objects else labels != labels
    if (missing := missing | np.ma.getmask(groups)).any():
        raise ValueError(
            f"groups has no label for row {missing.argmax()} (counting from 0): give such rows "
            "their labels, or leave them out"
        )
    if of_objects:
        seen: dict[object, int] = {}
        numbers = np.array([seen.setdefault(label, len(seen)) for label in labels])
    else:
        _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
        numbers = first.argsort().argsort()[numbers]
    if not numbers.any():
        raise ValueError(
            "groups has a single label, so no two rows are independent. One long series is not "
            "covered: use several independent ones"
        )
    return numbers


def _as_array(groups: Any) -> Array:
    if isinstance(groups, Tensor):
        return (groups.cpu().double() if groups.is_floating_point() else groups).numpy(force=True)
    if isinstance(groups, list | tuple):  # NumPy would turn a NaN among strings into "nan"
        labels = [x.tolist() if isinstance(x, Tensor | np.ndarray) else x for x in groups]
        return np.array(labels, dtype=object)
    return np.asarray(groups)


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def on_device(x: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(x).to(like.device)


class Stack(NamedTuple):
    """Some groups of like size, padded to one size.

    Attributes:
        groups: their numbers.
        rows: `(groups, size)`, the numbers of their rows, and −1 for padding.
    """

    groups: Array
    rows: Array

    def take(self, x: Tensor) -> Tensor:
        """`(..., groups, size, d)` from the rows `(..., n, d)`. The padding is zero."""
        rows = on_device(self.rows, x)
        return x[..., rows, :].mul_(rows[..., None] >= 0)

    def put(self, x: Tensor, stacked: Tensor) -> None:
        """The inverse of `take`."""
        real = np.flatnonzero(self.rows >= 0)
        rows = stacked.flatten(-3, -2).index_select(-2, on_device(real, x))
        x.index_copy_(-2, on_device(self.rows.flatten()[real], x), rows)


def stacks(numbers: Array, width: int, device: torch.device, least: int = 1) -> Iterator[Stack]:
    """All groups, by the `numbers` of their rows. Padding at most doubles a group.

    A stack is a bounded working set, if a row takes `width` numbers and a group at `least` so many.
    """
    members, sizes = numbers.argsort(kind="stable"), np.bincount(numbers)
    starts, (_, octaves) = sizes.cumsum() - sizes, np.frexp(sizes)
    for octave in np.unique(octaves[sizes > 0]):
        alike = np.flatnonzero(octaves == octave)
        places = np.arange(sizes[alike].max())
        step = chunk_size(max(len(places) * width, least), device)
        for some in np.split(alike, range(step, len(alike), step)):
            rows = members.take(starts[some, None] + places, mode="clip")
            yield Stack(some, np.where(places < sizes[some, None], rows, -1))
