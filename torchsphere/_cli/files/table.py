"""Which columns of a table are data. The rules are the same for every format."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._data.arrays import Array
from .dialect import FRACTION
from .request import Request, listed

INDEX, TEXT, EMPTY = "a row index", "labels or text", "empty"
UNNAMED = "the matrix of numbers"
DIGITS = "numbers stored as text"
PACKED = "lists, bytes or base64"

_HEAD = 100
_FEWEST_SUMMED, _ROUNDED_TOTALS = 4, 0.02
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|idx|id|row|.*[_ .]id|level_0|\.\.\.1", re.I)
EMBEDDING = re.compile(r"(.*\.)?embeddings?", re.I)
_BASE64 = re.compile(r"[A-Za-z0-9+/]{64,}=*")
_LABEL_NAME = re.compile(r"(class[_ ]?)?labels?|class|target|category|cluster|digit", re.I)


class Matrix(NamedTuple):
    """What a reader found, which part of the file that is, and its columns' names if any."""

    values: Any
    source: str
    names: list[str] | None = None
    transposed: bool = False  # whether the reader has seen to `--transpose` itself
    groups: Any = None  # the label of each row


class NoDataError(ValueError):
    """All of a table's columns of numbers, or all but one, are indices and labels."""


def describe(position: int, names: Sequence[str | None]) -> str:
    """A column as messages name it, counting from 1."""
    return f"column {position + 1}" + (f" ({names[position]!r:.40})" if names[position] else "")


def kind_of_text(sample: Sequence[str]) -> str:
    """Why a column that starts with these strings is left out."""
    for kind, pattern in ((DIGITS, FRACTION), (PACKED, _BASE64)):
        if 2 * sum(bool(pattern.fullmatch(word)) for word in sample) > len(sample):
            return kind
    return TEXT


def named_role(name: str | None) -> str | None:
    """What a column of this name is, if it holds whole numbers."""
    last = (name or "").rpartition(".")[2]
    if _LABEL_NAME.fullmatch(last):
        return TEXT
    return INDEX if name and (_INDEX_NAME.fullmatch(name) or _INDEX_NAME.fullmatch(last)) else None


def count_data(names: Iterable[str | None]) -> int:
    """How many of these numeric columns could be coordinates."""
    return sum(name != "" and not named_role(name) for name in names)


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
    if (label := request.label_column(names)) in positions:
        values = np.delete(values, positions.index(label), 1)
        positions = [position for position in positions if position != label]
    if request.columns is not None:
        return _named(values, positions, names)
    whole = (values[:_HEAD] == values[:_HEAD].round()).all(0)
    whole[whole] = (values[:, whole] == values[:, whole].round()).all(0)
    left_out = {position: why for position, why in left_out.items() if position != label}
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
        raise NoDataError(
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
    by_position = {i: column(i) for i in chosen or range(len(names)) if chosen or i not in other}
    if chosen is None:
        _refuse_unreadable_data(names, other, count_data(names[i] for i in by_position))
        other = other | {
            i: why for i in by_position if (why := _with_gaps(names[i], by_position[i]))
        }
    positions = chosen or [i for i in by_position if i not in other]
    columns = [by_position[i] for i in positions]
    if len({len(values) for values in columns}) > 1:
        raise ValueError("the columns of numbers differ in length: choose some with --columns")
    values = np.stack(columns, 1) if columns else np.empty((0, 0))
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"row {bad[0, 0]} (counting from 0), {describe(positions[bad[0, 1]], names)}: "
            "a missing value, NaN or infinity. Remove the row"
        )
    return data_columns(values, positions, names, other, request)


def _refuse_unreadable_data(names: list[str], other: dict[int, str], numeric: int) -> None:
    """Stop where the data are plainly there, in a form that is not read."""
    digits = [i for i, why in other.items() if why == DIGITS]
    meant = [i for i, why in other.items() if why == PACKED and EMBEDDING.fullmatch(names[i])]
    for i in meant or (digits if len(digits) > numeric else ()):
        raise ValueError(
            f"{describe(i, names)} cannot be read as data ({other[i]}): save it as numbers or "
            "lists of numbers, or choose other columns with --columns"
        )


def _with_gaps(name: str, column: Array) -> str | None:
    """Why a column with missing values is no data, if it is not."""
    present = column[~np.isnan(column)]
    if len(present) == len(column) or (present != present.round()).any():
        return None
    return named_role(name) if len(present) else EMPTY


def ends_in_totals(values: Array) -> bool:
    """Whether the last row is the sum of the others, to within the rounding of printed numbers."""
    if len(values) < _FEWEST_SUMMED or not values[-1].any():
        return False
    with np.errstate(all="ignore"):
        gap = np.abs(values[:-1].sum(0, dtype=float) - values[-1]).sum()
        return bool(gap < _ROUNDED_TOTALS * np.abs(values[-1]).sum(dtype=float))


def select_columns(matrix: Matrix, request: Request) -> Matrix:
    """The coordinates that were asked for. A single range of them stays mapped."""
    values = matrix.values
    if values.ndim != 2:
        raise ValueError(f"expected a matrix of shape (n, d), got shape {tuple(values.shape)}")
    chosen = request.chosen_columns([None] * values.shape[1])
    if chosen is None:
        return matrix
    span = slice(chosen[0], chosen[-1] + 1)
    taken = values[:, span if chosen == list(range(span.start, span.stop)) else chosen]
    return Matrix(taken, f"columns {request.columns} of {matrix.source}", groups=matrix.groups)


def _named(values: Array, positions: list[int], names: Sequence[str | None]) -> Matrix:
    used = [names[position] or "" for position in positions]
    shown = [repr(name) if name else str(at + 1) for at, name in zip(positions, used, strict=True)]
    shown = shown if len(shown) <= 12 else [*shown[:6], "...", *shown[-3:]]
    source = f"the {len(used)} columns {', '.join(shown)}" if any(used) else UNNAMED
    return Matrix(values, source, used if all(used) else None)


def _role(column: Array, position: int, name: str | None, *, among_fractions: bool) -> str | None:
    """What a column of whole numbers is, if it is not data."""
    if named_role(name) == TEXT:
        return TEXT
    ordered = np.sort(column)
    if name == "" and position == 0:  # as pandas and R mark their index, which may repeat
        return INDEX
    if len(column) < 3 or not (np.diff(ordered) > 0).all():
        return None
    counts_rows = ordered[0] in (0, 1) and ordered[-1] - ordered[0] == len(column) - 1
    in_order = (np.diff(column) == 1).all()
    if (counts_rows and in_order) or name == "" or named_role(name):
        return INDEX
    if position == 0 and among_fractions and (counts_rows or in_order):
        return INDEX
    if position == 0 and among_fractions and name is None:
        raise ValueError(
            "column 1 is ambiguous: its distinct whole numbers could be a row index or data. "
            "Choose with --columns"
        )
    return None
