"""The layout of a text table: which columns hold numbers, and what stands above the first row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .dialect import Record, is_missing, is_number, is_whole
from .request import Request, listed
from .table import EMPTY, TEXT

_SURELY_NUMBERING = 8  # no row of data counts up from 0 or 1 through this many columns


@dataclass(frozen=True)
class Layout:
    """What the first rows of a table show.

    Attributes:
        first_line: where the data start.
        names: one for each column, `None` without a header.
        other: the columns that hold no numbers, and why.
        promised: the number of rows that a count line announces.
    """

    first_line: int
    names: list[str | None]
    other: dict[int, str]
    promised: int | None


def find_layout(rows: Sequence[Record], total: int, request: Request) -> Layout:
    """Read the layout from the first uncommented rows, out of `total`."""
    with_numbers = [row.cells for row in rows if any(map(is_number, row.cells))]
    if not with_numbers:
        raise ValueError("found no numbers" if rows else "the file is empty")
    width = Counter(map(len, reversed(with_numbers))).most_common(1)[0][0]
    full = [cells for cells in with_numbers if len(cells) == width]
    other = {i: kind for i, column in enumerate(zip(*full, strict=True)) if (kind := _kind(column))}
    numeric = [i for i in range(width) if i not in other]

    promised = _count_line(rows[0].cells, width, len(numeric), total - 1)
    if promised is not None:
        request.note(f"left out line {rows[0].line}: a count of the rows")
        rows = rows[1:]
    start = next((i for i, row in enumerate(rows) if _is_data(row.cells, numeric, width)), None)
    if start is None:
        raise ValueError("found no row of numbers")

    above = rows[start - 1].cells if start else []
    names = _names(above, rows[start:], width, other) if request.header is not False else None
    if names is None and _first_row_is_header(rows[start:], width, request.header):
        start += 1
        names = _names(rows[start - 1].cells, rows[start:], width, other) or [""] * width
        if request.header is None:
            request.note(f"left out line {rows[start - 1].line}: a header of column numbers")
    elif names is not None:
        request.note(f"left out line {rows[start - 1].line}: the header")
    if titles := [str(row.line) for row in rows[: start - (names is not None)]]:
        first = " ".join(rows[0].cells).strip()
        request.note(f"left out line {listed(titles, 5)}, above the table: {first!r:.50}")
    if start == len(rows):
        raise ValueError("the file has a header but no rows")
    return Layout(rows[start].line, [*names] if names else [None] * width, other, promised)


def _kind(column: Sequence[str]) -> str | None:
    """`None` for a column of numbers. A few words do not change that: they are errors."""
    numbers = sum(map(is_number, column))
    if not any(column):
        return EMPTY
    return TEXT if len(column) - numbers - sum(map(is_missing, column)) > numbers else None


def _count_line(cells: list[str], width: int, d: int, rows_below: int) -> int | None:
    """The n of a line "n d" or "n", as word-vector tools write it."""
    words = " ".join(cells).split()
    if len(words) > 2 or not all(map(is_whole, words)) or not words:
        return None
    n, fits = int(words[0]), [int(word) for word in words[1:]] in ([], [d], [width])
    unlike_data = len(words) == 2 and len(cells) != width
    return n if fits and (n == rows_below or unlike_data) else None


def _is_data(cells: list[str], numeric: list[int], width: int) -> bool:
    """Whether a row is data, if perhaps damaged, rather than a title or a header of words."""
    filled = [cell for cell in cells if cell]
    if 2 * sum(map(is_number, filled)) > len(filled):
        return True
    if len(cells) != width:
        return False
    in_numeric_columns = [cells[i] for i in numeric]
    numbers = sum(map(is_number, in_numeric_columns))
    return (any(in_numeric_columns) and all(map(is_missing, in_numeric_columns))) or (
        numbers > 0 and (all(in_numeric_columns) or 2 * numbers >= len(in_numeric_columns))
    )


def _names(
    cells: list[str], below: Sequence[Record], width: int, other: dict[int, str]
) -> list[str] | None:
    """The names in a header, or `None` if the row does not have a header's shape."""
    used = max(i for i in range(width) if other.get(i) != EMPTY) + 1
    if 2 * sum(map(bool, cells)) <= used - 1 or any(cells[width:]):
        return None
    first = [row.cells[0] for row in below]
    row_names = other.get(0) == TEXT or (all(map(is_whole, first)) and len({*first}) == len(first))
    if len(cells) == used - 1 and row_names:  # R and pandas leave the index without a cell
        cells = ["", *cells]
    return (cells + [""] * width)[:width] if len(cells) >= used else None


def _first_row_is_header(rows: Sequence[Record], width: int, told: bool | None) -> bool:
    """Whether a first row that looks like data is a header of column numbers."""
    if told is not None:
        return told
    cells = rows[0].cells
    numbers = [cell for cell in cells if is_number(cell)]
    if len(numbers) < 2 or not all(map(is_whole, numbers)):
        return False
    fractions = any(is_number(c) and not is_whole(c) for row in rows[1:] for c in row.cells)
    over_index = not cells[0] or len(cells) == width - 1
    values = [int(number) for number in numbers]
    if values[0] not in (0, 1) or values != list(range(values[0], values[0] + len(values))):
        return not cells[0] and fractions and all(is_whole(row.cells[0]) for row in rows[1:])
    if over_index or fractions or len(numbers) >= _SURELY_NUMBERING:
        return True
    raise ValueError(
        f"line {rows[0].line} is ambiguous: it could be a header of column numbers or a row of "
        "data. Pass --header or --no-header"
    )


def check_count_line(line: int, promised: int | None, count: int) -> None:
    if promised not in (None, count):
        raise ValueError(
            f"line {line} announces {promised:,} rows, but {count:,} follow: "
            "the file is truncated or was edited"
        )
