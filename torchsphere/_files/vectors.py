"""Columns that hold a whole vector in each row, and the one rule that chooses among them."""

import array
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.data.arrays import Array
from .cells import parse_vector
from .dialect import is_missing
from .request import Request, listed
from .table import Matrix

ABSENT = -1
_SHORT = 4  # so few whole numbers are a shape, a box or a date
_WIDE = 16  # so many columns of single numbers may well be the data


@dataclass(frozen=True)
class Vectors:
    """One such column, in any format.

    Attributes:
        lengths: each row's count of numbers, or `ABSENT`.
        values: gives all rows' numbers, end to end. It is called for the chosen column only.
        whole: whether the numbers are whole ones, as token ids are.
        place: what messages call a row.
        error: what was wrong with the first cell that could not be read.
    """

    lengths: Array
    values: Callable[[], Array]
    whole: bool
    place: Callable[[int], str]
    error: str | None = None

    @functools.cached_property
    def width(self) -> int:
        """The commonest length."""
        return int(np.bincount(self.lengths[self.lengths > 0], minlength=1).argmax())

    def agreement(self) -> float:
        """The share of the vectors that have that length."""
        return float((self.lengths == self.width).sum() / max(1, (self.lengths > 0).sum()))

    def matrix(self, name: str) -> Array:
        if self.error is not None:
            raise ValueError(self.error)
        if len(odd := np.flatnonzero(self.lengths != self.width)):
            row, length = int(odd[0]), self.lengths[odd[0]]
            if length == ABSENT:
                raise ValueError(
                    f"{self.place(row)} of {name!r} is null or missing: remove the row"
                )
            raise ValueError(
                f"{self.place(row)} of {name!r} is ragged: it has {length} numbers where most rows "
                f"have {self.width}. Mend it, or choose other data with --key or --columns"
            )
        matrix = self.values().reshape(len(self.lengths), self.width)
        if len(bad := np.flatnonzero(~np.isfinite(matrix).all(1))):
            place = f"{self.place(int(bad[0]))} of {name!r}"
            raise ValueError(f"{place} has a missing value, NaN or infinity: remove the row")
        return matrix


def choose_vectors(
    columns: Mapping[str, Vectors], others: Sequence[str], numeric: int, request: Request
) -> Matrix | None:
    """A single column of equal-length vectors is the data. `None` leaves it to the other columns.

    A column whose lengths mostly agree counts as one with damaged rows, so that a null row cannot
    hand the choice to the metadata. `others` describes the other columns, `numeric` of which hold
    numbers.
    """
    held = {name: f"{name!r} ({len(v.lengths)}, {v.width})" for name, v in columns.items()}
    if request.key is not None:
        if request.key not in columns:
            if not columns:
                request.refuse_key()
            raise ValueError(
                f"there is no column of vectors {request.key!r}: use {listed([*held.values()])}"
            )
        chosen = [request.key]
    else:
        real = {name: v for name, v in columns.items() if v.width > 1 or v.error}
        chosen = [n for n, v in real.items() if (v.agreement() > 0.5 or v.error) and not v.whole]
        whole = {name: v for name, v in real.items() if v.whole}
        chosen += [name for name, v in whole.items() if (v.lengths == v.width).all()]
        chosen = chosen or [name for name, v in real.items() if not v.whole or v.agreement() > 0.9]
        chosen = chosen or ([*whole] if numeric < 2 else [])
    if len(chosen) > 1:
        candidates = listed([held[name] for name in chosen])
        raise ValueError(f"choose a column of vectors with --key: the file holds {candidates}")
    if not chosen:
        return None

    name = chosen[0]
    if request.key is None and request.columns is None:
        width, ids = columns[name].width, columns[name].whole
        if ids and numeric >= (2 if width <= _SHORT else max(_WIDE, width)):
            return None
        if numeric >= max(_WIDE, 0 if ids else 4 * width):
            raise ValueError(
                f"the data could be the vectors {held[name]} or the {numeric} columns of numbers: "
                "choose with --key or --columns"
            )
        if left_out := [*others, *(repr(other) for other in columns if other != name)]:
            request.note(f"using the column of vectors {held[name]}; left out {listed(left_out)}")
    return Matrix(columns[name].matrix(name), [name])


class Collector:
    """Builds `Vectors` row by row. An error in a row counts only if this column is chosen."""

    def __init__(self) -> None:
        self.lengths, self._values = array.array("q"), array.array("d")
        self._error: str | None = None

    def add(self, numbers: Iterable[float] | None) -> None:
        before = len(self._values)
        self._values.extend(numbers or ())
        self.lengths.append(ABSENT if numbers is None else len(self._values) - before)

    def pad(self, rows: int) -> None:
        """Mark the rows up to this many as absent."""
        self.lengths.extend([ABSENT] * (rows - len(self.lengths)))

    def add_cell(self, cell: str, decimal: str | None, place: Callable[[], str]) -> None:
        try:
            self.add(None if is_missing(cell) else parse_vector(cell, decimal))
        except ValueError as error:
            self._error = self._error or f"{place()}: {error}"
            self.add(None)

    def finished(self, place: Callable[[int], str]) -> "Vectors":
        values = np.asarray(self._values)
        head = values[:100_000]
        whole = bool(len(head) and (head == head.round()).all())
        return Vectors(np.asarray(self.lengths), lambda: values, whole, place, self._error)
