"""Delimited text."""

import array
import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..._data.arrays import Array
from .dialect import (
    Record,
    decode,
    find_decimal,
    find_separator,
    is_comment,
    is_grouped,
    is_missing,
    is_number,
    is_whole,
    records,
    split_lines,
)
from .heading import Layout, check_count_line, find_layout
from .request import Request, listed
from .strict import in_bulk, table_in_bulk
from .table import EMPTY, TEXT, Matrix, data_columns, describe, named_role
from .vector_text import read_vector_text
from .word_vectors import read_word_vectors

_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 100_000
_KEY_AND_NUMBER = re.compile(r"(?![-\d]*\.\d+ )[^\s|]+[\s|][-+−]?\d*\.\d{3,}([eE][-+]?\d+)?")


def parse_text(data: bytes, request: Request) -> Matrix:
    """The matrix of numbers in a text file's bytes."""
    lines = split_lines(decode(data))
    plain = (request.key, request.columns, request.header) == (None, None, None)
    vectors_or_lines = (plain and read_word_vectors(lines, request)) or read_vector_text(
        lines, request
    )
    if isinstance(vectors_or_lines, Matrix):
        return vectors_or_lines
    lines = vectors_or_lines
    request.refuse_key()
    separator = find_separator(lines)
    head = _head(record for record in records(lines, separator) if not record.commented)
    total = sum(1 for line in lines if line.strip() and not is_comment(line))
    layout = find_layout(head, total, request)

    first_rows = [row for row in head if row.line >= layout.first_line]
    positions = request.chosen_columns(layout.names)
    if positions is None:
        _refuse_split_vectors(first_rows, layout, separator)
        layout.other.update(_labels(first_rows, layout))
        positions = [i for i in range(len(layout.names)) if i not in layout.other]
    label = request.label_column(layout.names)
    positions = [i for i in positions if i != label]  # labels need not be numbers
    seen = [
        (row.line, row.cells[i])
        for row in first_rows
        for i in positions
        if i < len(row.cells) and is_number(row.cells[i])
    ]
    decimal = request.decimal or find_decimal(seen, separator)

    matrix = _plain_numbers(lines, separator, positions, layout) if decimal == "." else None
    if matrix is None:
        values, count, told = array.array("d"), 0, request.decimal is not None
        for row in _body(records(lines, separator), separator, layout, request):
            values.extend(_numbers(row, positions, layout, decimal, told=told))
            count += 1
        matrix = np.asarray(values).reshape(count, len(positions))
    check_count_line(head[0].line, layout.promised, len(matrix))
    found = data_columns(matrix, positions, layout.names, layout.other, request)
    if label is None:
        return found
    rows = _body(records(lines, separator), separator, layout, request)
    return found._replace(groups=[row.cells[label] for row in rows])


def _plain_numbers(
    lines: list[str], separator: str, positions: list[int], layout: Layout
) -> Array | None:
    """The table at NumPy's speed, unless it has something to note, to fix or to refuse."""
    if EMPTY in layout.other.values() or any(map(is_comment, lines[: layout.first_line - 1])):
        return None
    width, body = len(layout.names), [line for line in lines[layout.first_line - 1 :] if line]
    keyed = separator == " " and layout.other == {0: TEXT}  # where "#" and '"' are words
    if not keyed and any(map(is_comment, body)):
        return None
    if (
        separator != " "
        and (matrix := table_in_bulk(body, separator, width, positions)) is not None
    ):
        return matrix
    skipped = dict.fromkeys(set(range(width)).difference(positions), len)
    matrix = in_bulk(body, separator, quotechar=None if keyed else '"', converters=skipped or None)
    if matrix is None or matrix.shape[1] != width:
        return None
    return matrix if positions == list(range(width)) else matrix.take(positions, 1)


def _labels(rows: list[Record], layout: Layout) -> dict[int, str]:
    """Whole numbers that are named as labels or ids, and have gaps. Those need not be read."""
    roles = {}
    for i, name in enumerate(layout.names):
        if i not in layout.other and (role := named_role(name)):
            cells = [row.cells[i].removesuffix(".0") for row in rows if i < len(row.cells)]
            whole = sum(map(is_whole, cells))
            if whole + sum(map(is_missing, cells)) == len(cells) and (
                role == TEXT or whole < len(cells)
            ):
                roles[i] = role
    return roles


def _refuse_split_vectors(rows: list[Record], layout: Layout, separator: str) -> None:
    """In `key 0.125,0.250,0.375` the first number could be a part of the key, or of the vector."""
    for i in layout.other if separator == "," and not any(layout.names) else ():
        suspects = [row for row in rows if _KEY_AND_NUMBER.fullmatch("".join(row.cells[i : i + 1]))]
        if (
            2 * len(suspects) > len(rows)
            and i + 1 < len(layout.names)
            and i + 1 not in layout.other
        ):
            decimals, next_to_it = (
                max(len("".join(row.cells[k : k + 1]).rpartition(".")[2]) for row in suspects)
                for k in (i, i + 1)
            )
            if abs(decimals - next_to_it) > 1:  # written to other decimal places
                continue
            raise ValueError(
                f"line {suspects[0].line}, column {i + 1}: {suspects[0].cells[i]!r:.40} is "
                "ambiguous: it ends in what looks like numbers of the vector. Put a comma before "
                "them, or choose with --columns"
            )


def _head(rows: Iterable[Record]) -> list[Record]:
    """Enough of the first rows to tell the layout by."""
    head, cells = [], 0
    for row in itertools.islice(rows, _SAMPLE_ROWS):
        head.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(head) >= 50:
            break
    return head


def _body(
    rows: Iterable[Record], separator: str, layout: Layout, request: Request
) -> Iterator[Record]:
    """The rows of data, each checked to have the table's width."""
    width = len(layout.names)
    empty = [i for i, why in layout.other.items() if why == EMPTY]
    needed = max(set(range(width)).difference(empty)) + 1
    comments, spanning = [], []
    for row in rows:
        cells, extra = row.cells, len(row.cells) - width
        keyed = separator == " " and layout.other == {0: TEXT} and not row.commented
        if keyed and extra > 0 and not is_number(cells[extra]):  # a key with spaces in it
            cells[: extra + 1] = [" ".join(cells[: extra + 1])]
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
            if request.columns is None and (filled := [i for i in empty if is_number(cells[i])]):
                raise ValueError(
                    f"line {row.line}, {describe(filled[0], layout.names)}: a number in a column "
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
        raise ValueError(f"{cell!r:.40} is not a number. Fix it, or choose with --columns")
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
