"""Which columns of a table are data. The rules are the same for every format."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.data.arrays import Array
from .cells import FRACTION
from .request import Request, listed

INDEX, TEXT, EMPTY = "a row index", "labels or text", "empty"
DIGITS = "numbers stored as text"
RAGGED = "lists that are not vectors of one length"

_INDEX_NAME = re.compile(r"|unnamed: \d+|index|idx|id|row|.*[_ .]id|level_0|\.\.\.1", re.I)
_VECTOR_NAME = re.compile(r"(.*[._])?embeddings?", re.I)
_LABEL_NAME = re.compile(r"(class[_ ]?)?labels?|class|target|category|cluster|digit", re.I)


class Matrix(NamedTuple):
    """What a reader found. `names` are its columns', or that of the column of vectors."""

    values: Any
    names: list[str] | None = None


def describe(position: int, names: Sequence[str | None]) -> str:
    """A column as messages name it, counting from 1."""
    return f"column {position + 1}" + (f" ({names[position]!r:.40})" if names[position] else "")


def kind_of_text(sample: Any) -> str:
    """Why a string, or a list of them, is left out. With long fractions it may be the data."""
    words = sample if isinstance(sample, list) else [sample]
    fractions = sum(isinstance(word, str) and bool(FRACTION.fullmatch(word)) for word in words)
    return DIGITS if 2 * fractions > len(words) else TEXT


def data_columns(
    values: Array,
    positions: list[int],
    names: Sequence[str | None],
    left_out: dict[int, str],
    request: Request,
) -> Matrix:
    """Drop indices and labels from the numeric columns at `positions`, and name all that is left.

    A name is `None` if the table has no header, and empty if the header has a blank there.
    """
    if request.columns is not None:
        return _named(values, positions, names)
    whole = (values == values.round()).all(0)
    left_out = dict(left_out)
    for i in np.flatnonzero(whole):
        position = positions[i]
        role = _role(values[:, i], position, names[position], among_fractions=not whole.all())
        if role is not None:
            left_out[position] = role
    reasons = [
        f"{listed([describe(p, names) for p in sorted(left_out) if left_out[p] == role])}: {role}"
        for role in sorted(set(left_out.values()))
    ]
    kept = [i for i, position in enumerate(positions) if position not in left_out]
    if len(kept) < 2 and reasons:
        raise ValueError(
            f"found no column of vectors, and only d = {len(kept)} columns of numbers. "
            f"Left out {'; '.join(reasons)}"
        )
    for reason in reasons:
        request.note(f"left out {reason} (--columns chooses explicitly)")
    coded = [i for i in kept if whole[i]]
    if len(coded) == 1 < len(kept) and len(np.unique(values[:, coded[0]])) <= len(values) / 5:
        request.note(
            f"{describe(positions[coded[0]], names)} is used as data, but holds only a few whole "
            "numbers: if they are labels, leave them out with --columns"
        )
    values = values if len(kept) == len(positions) else values[:, kept]
    return _named(values, [positions[i] for i in kept], names)


def table_of(
    names: list[str], other: dict[int, str], column: Callable[[int], Array], request: Request
) -> Matrix:
    """`data_columns` for a format with typed columns. `other` has those that hold no numbers."""
    chosen = request.chosen_columns(names)
    if unusable := [describe(i, names) for i in chosen or () if other.get(i, INDEX) != INDEX]:
        raise ValueError(f"{listed(unusable)} does not hold numbers")
    meant = [i for i in other if other[i] == DIGITS or _VECTOR_NAME.fullmatch(names[i])]
    if chosen is None and meant:
        raise ValueError(
            f"{describe(meant[0], names)} cannot be read as data ({other[meant[0]]}): save it "
            "as numbers or lists of numbers, or choose other columns with --columns"
        )
    positions = chosen or [i for i in range(len(names)) if i not in other]
    columns = [column(i) for i in positions]
    if len({len(values) for values in columns}) > 1:
        raise ValueError("the columns of numbers differ in length: choose some with --columns")
    values = np.stack(columns, 1) if columns else np.empty((0, 0))
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"row {bad[0, 0]} (counting from 0), {describe(positions[bad[0, 1]], names)}: "
            "a missing value, NaN or infinity. Remove the row"
        )
    return data_columns(values, positions, names, other, request)


def select_columns(matrix: Matrix, request: Request) -> Matrix:
    """The coordinates that were asked for. A single range of them stays mapped."""
    values = matrix.values
    if values.ndim != 2:
        raise ValueError(f"expected a matrix of shape (n, d), got shape {tuple(values.shape)}")
    chosen = request.chosen_columns([None] * values.shape[1])
    if chosen is None:
        return matrix
    span = slice(chosen[0], chosen[-1] + 1)
    return Matrix(values[:, span if chosen == list(range(span.start, span.stop)) else chosen])


def _named(values: Array, positions: list[int], names: Sequence[str | None]) -> Matrix:
    own = [names[position] or "" for position in positions]
    return Matrix(values, own if all(own) else None)


def _role(column: Array, position: int, name: str | None, *, among_fractions: bool) -> str | None:
    """What a column of whole numbers is, if it is not data."""
    if name and _LABEL_NAME.fullmatch(name):
        return TEXT
    ordered = np.sort(column)
    if name == "" and position == 0:  # as pandas and R mark their index, which may repeat
        return INDEX
    if len(column) < 3 or not (np.diff(ordered) > 0).all():
        return None
    counts_rows = ordered[0] in (0, 1) and ordered[-1] - ordered[0] == len(column) - 1
    in_order = (np.diff(column) == 1).all()
    if (counts_rows and in_order) or (name is not None and _INDEX_NAME.fullmatch(name)):
        return INDEX
    if position == 0 and among_fractions and (counts_rows or in_order):
        return INDEX
    if position == 0 and among_fractions and name is None:
        raise ValueError(
            "column 1 is ambiguous: its distinct whole numbers could be a row index or data. "
            "Choose with --columns"
        )
    return None
