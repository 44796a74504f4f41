"""Delimited text."""

import array
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._core.data.arrays import Array
from .dialect import (
    Record,
    decode,
    find_decimal,
    find_separator,
    is_comment,
    is_grouped,
    is_missing,
    is_number,
    records,
)
from .layout import Layout, find_layout
from .request import Request, listed
from .table import EMPTY, TEXT, data_columns, describe

_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 100_000


def parse_text(data: bytes, request: Request) -> Array:
    """The matrix of numbers in a text file's bytes."""
    request.refuse_key()
    lines = decode(data)
    separator = find_separator(lines)
    head = _head(record for record in records(lines, separator) if not record.commented)
    total = sum(1 for line in lines if line.strip() and not is_comment(line))
    layout = find_layout(head, total, request)

    positions = request.chosen_columns(layout.names)
    if positions is None:
        positions = [i for i in range(len(layout.names)) if i not in layout.other]
    seen = [
        (row.line, row.cells[i])
        for row in head
        for i in positions
        if row.line >= layout.first_line and i < len(row.cells) and is_number(row.cells[i])
    ]
    decimal = request.decimal or find_decimal(seen, separator)

    values, count = array.array("d"), 0
    for row in _body(records(lines, separator), layout, request):
        values.extend(_numbers(row, positions, layout, decimal, told=request.decimal is not None))
        count += 1
    if layout.promised not in (None, count):
        raise ValueError(
            f"line {head[0].line} announces {layout.promised:,} rows, but {count:,} follow: "
            "the file is truncated or was edited"
        )
    matrix = np.asarray(values).reshape(count, len(positions))
    return data_columns(matrix, positions, layout.names, layout.other, request)


def _head(rows: Iterable[Record]) -> list[Record]:
    """Enough of the first rows to tell the layout by."""
    head, cells = [], 0
    for row in itertools.islice(rows, _SAMPLE_ROWS):
        head.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(head) >= 50:
            break
    return head


def _body(rows: Iterable[Record], layout: Layout, request: Request) -> Iterator[Record]:
    """The rows of data, each checked to have the table's width."""
    width = len(layout.names)
    empty = [i for i, why in layout.other.items() if why == EMPTY]
    needed = max(set(range(width)).difference(empty)) + 1
    comments, spanning = [], []
    for row in rows:
        cells = row.cells
        # In a column of words, "#" is a word like any other.
        word = layout.other.get(0) == TEXT and len(cells) == width and is_number(cells[-1])
        if row.commented and not word:
            comments.append(str(row.line))
        elif row.line >= layout.first_line or row.commented:
            if len(cells) < needed or any(cells[width:]):
                raise ValueError(
                    f"line {row.line}: {len(cells)} cells where the other rows have {needed}, "
                    "so the row is ragged or the file is truncated"
                )
            cells += [""] * (width - len(cells))
            if request.columns is None and (filled := [i for i in empty if cells[i]]):
                raise ValueError(
                    f"line {row.line}, {describe(filled[0], layout.names)}: a value in a column "
                    "that is blank above. Fill it in, or choose with --columns"
                )
            if row.last_line > row.line:
                spanning.append(f"{row.line}-{row.last_line}")
            yield row
    if comments:
        request.note(f"left out comments on line {listed(comments, 5)}")
    if spanning:
        request.note(f"quotes make one row of lines {listed(spanning, 5)}")


def _numbers(
    row: Record, positions: list[int], layout: Layout, decimal: str, *, told: bool
) -> list[float]:
    """A row's numbers: all at once if they are plain, or else one by one to find the fault."""
    cells = [row.cells[i] for i in positions]
    joined = "\0".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            numbers = list(map(float, joined.replace(decimal, ".").split("\0")))
            if math.isfinite(sum(numbers)):
                return numbers
        except ValueError:
            pass
    numbers = []
    for position, cell in zip(positions, cells, strict=True):
        try:
            numbers.append(_number(cell, decimal, told=told))
        except ValueError as error:
            place = f"line {row.line}, {describe(position, layout.names)}"
            raise ValueError(f"{place}: {error}") from None
    return numbers


def _number(cell: str, decimal: str, *, told: bool) -> float:
    """One cell. Thousands separators are read only if the user has named the decimal mark."""
    if not cell:
        raise ValueError("a blank cell. Fill it in or remove the row")
    if is_missing(cell):
        raise ValueError(f"{cell!r} is a missing value, NaN or infinity. Remove the row")
    if not is_number(cell):
        raise ValueError(f"{cell!r:.40} is not a number. Mend it, or choose with --columns")
    thousands = "," if decimal == "." else "."
    whole, _, fraction = cell.replace("−", "-").partition(decimal)
    if told and is_grouped(whole, thousands):
        whole = whole.replace(thousands, "")
    if thousands in whole + fraction or decimal in fraction:
        raise ValueError(
            f"{cell!r:.40} does not fit the decimal mark {decimal!r}. If it has thousands "
            "separators, pass --decimal point or --decimal comma"
        )
    number = float(f"{whole}.{fraction}" if fraction else whole)
    if not math.isfinite(number):
        raise ValueError(f"{cell!r:.40} is infinity in float64")
    return number
