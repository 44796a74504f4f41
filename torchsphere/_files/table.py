"""Which columns of a table are data. The rules are the same for text and for Parquet."""

import re
from collections.abc import Sequence

import numpy as np

from .._core.data.arrays import Array
from .request import Request, listed

INDEX, TEXT, EMPTY = "a row index", "labels or text", "empty"

_INDEX_NAME = re.compile(r"|unnamed: \d+|index|idx|id|row|.*[_ .]id|level_0|\.\.\.1", re.I)
_LABEL_NAME = re.compile(r"(class[_ ]?)?labels?|class|target|category|cluster|digit", re.I)


def describe(position: int, names: Sequence[str | None]) -> str:
    """A column as messages name it, counting from 1."""
    return f"column {position + 1}" + (f" ({names[position]!r:.40})" if names[position] else "")


def data_columns(
    values: Array,
    positions: list[int],
    names: Sequence[str | None],
    left_out: dict[int, str],
    request: Request,
) -> Array:
    """Drop indices and labels from the numeric columns at `positions`, and name all that is left.

    A name is `None` if the table has no header, and empty if the header has a blank there.
    """
    if request.columns is not None:
        return values
    whole = (values == values.round()).all(0)
    left_out = dict(left_out)
    for i in np.flatnonzero(whole):
        position = positions[i]
        role = _role(values[:, i], position, names[position], among_fractions=not whole.all())
        if role is not None:
            left_out[position] = role
    for role in (INDEX, TEXT, EMPTY):
        if columns := [describe(p, names) for p in sorted(left_out) if left_out[p] == role]:
            request.note(f"left out {listed(columns)}: {role} (--columns chooses explicitly)")

    kept = [i for i, position in enumerate(positions) if position not in left_out]
    coded = [i for i in kept if whole[i]]
    if len(coded) == 1 < len(kept) and len(np.unique(values[:, coded[0]])) <= len(values) / 5:
        request.note(
            f"{describe(positions[coded[0]], names)} is used as data, but holds only a few whole "
            "numbers: if they are labels, leave them out with --columns"
        )
    return values if len(kept) == len(positions) else values[:, kept]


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
