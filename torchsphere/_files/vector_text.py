"""Delimited text in which one cell of each row holds the whole vector."""

import array
import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence

from .cells import is_scalar, is_vector, looks_like_numbers, starts_with_a_count
from .dialect import Record, is_missing, is_number, is_whole, records
from .layout import check_count_line
from .request import Request
from .table import Matrix, describe
from .vectors import Collector, choose_vectors

_SAMPLE_ROWS = 50
_OPENERS = "[({at"  # brackets, "array(" and "tensor("
_UNCLOSED = re.compile(r"\[[-+\d\s.,eEnaif]*\d[-+\s.,eEnaif]*$")
_CONTINUED = re.compile(r"[-+\d\s.,eEnaif]*(\]|$)")
_GROUP = re.compile(
    r'"[^"]*"|((?:array|tensor)\([^()"]*\)|\[+[^][{}"]*\]+|\{[^{}"]*\}|\([^()"]*\))'
)


def read_vector_text(lines: list[str], request: Request) -> Matrix | None:
    """The vectors, or `None` if this is not such a table."""
    lines = _joined(lines)
    head = list(itertools.islice(filter(str.strip, lines), _SAMPLE_ROWS))
    for quote, separator in itertools.product((False, True), "\t;|, "):
        rows = [r.cells for r in records(_quoted(head) if quote else head, separator)]
        if positions := _vector_positions(rows, separator, request.decimal):
            if _is_plain_table(rows[0], positions):
                return None
            found = records(_quoted(lines) if quote else lines, separator)
            return _read(found, positions, _width(rows, positions), request)
    return None


def _joined(lines: list[str]) -> list[str]:
    """Undo the line breaks that NumPy prints in a vector. Blank lines keep the numbering."""
    joined, at = list(lines), 0
    while at < len(lines):
        end, last = at, lines[at]
        while (
            end + 1 < len(lines)
            and "[" in last
            and last.rfind("[") > last.rfind("]")
            and _UNCLOSED.match(last, last.rfind("["))
        ):
            stop = end + 1
            while stop < len(lines) and (part := _CONTINUED.match(lines[stop])) and not part[1]:
                stop += 1
            if stop == len(lines) or not part:
                break
            end, last = stop, lines[stop]
        if end > at:
            joined[at : end + 1] = [" ".join(lines[at : end + 1]), *[""] * (end - at)]
        at = end + 1
    return joined


def _quoted(lines: Sequence[str]) -> list[str]:
    """Put quotes around bracketed vectors, whose commas and spaces separate no cells."""

    def quote(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        inner = f"[{found[1].strip('[]')}]" if found[1][0] == "[" else found[1]
        return f'"{inner}"' if is_vector(inner) else found[0]

    return [_GROUP.sub(quote, line) for line in lines]


def _vector_positions(rows: list[list[str]], separator: str, decimal: str | None) -> list[int]:
    """The columns that mostly hold vectors."""

    def holds(cells: list[str], i: int) -> bool:
        if cells[i][:1] in _OPENERS or len(cells) == 1 or separator == " ":
            return is_vector(cells[i], sys.maxsize, decimal)
        return is_vector(cells[i], 2 if separator == "\t" else 3, decimal)

    found = [
        {i for i, cell in enumerate(cells) if not is_scalar(cell) and holds(cells, i)}
        for cells in rows
    ]
    votes = Counter(i for positions in found for i in positions)
    first = next((at for at, positions in enumerate(found) if positions), 0)
    filled = {i: sum(i >= len(c) or not is_missing(c[i]) for c in rows[first:]) for i in votes}
    positions = sorted(
        i for i, count in votes.items() if 2 * count > filled[i] and 4 * count > len(rows) - 8
    )
    if not positions:
        return []
    # Pieces of a vector beside it mean that this is not the separator.
    cells = rows[next(at for at, own in enumerate(found) if positions[0] in own)]
    rest = [cell for i, cell in enumerate(cells) if i not in positions]
    if any(looks_like_numbers(cell) and not is_scalar(cell) for cell in rest):
        return []
    counted = (starts_with_a_count(c[i]) for c, own in zip(rows, found, strict=True) for i in own)
    return [] if all(counted) else positions


def _is_plain_table(first: list[str], positions: list[int]) -> bool:
    """Numbers between both tabs and spaces, under no header, are one table."""
    own = [cell for i, cell in enumerate(first) if i in positions and is_vector(cell)]
    spaced = sum(cell[0] not in _OPENERS and "," not in cell for cell in own)
    fractions = any(is_number(cell) and not is_whole(cell) for cell in first)
    return spaced > 1 or (spaced == 1 and fractions)


def _width(rows: list[list[str]], positions: list[int]) -> int:
    return Counter(len(cells) for cells in rows if len(cells) > positions[-1]).most_common(1)[0][0]


def _split(
    rows: Iterator[Record], positions: list[int], width: int, request: Request
) -> tuple[list[Record], Iterator[Record]]:
    """The rows above the data, and the data. Rows with a null vector can be either."""

    def is_data(row: Record) -> bool:
        own = (row.cells[i] for i in positions if i < len(row.cells))
        return any(is_vector(cell, decimal=request.decimal) for cell in own)

    def is_damaged(row: Record) -> bool:
        whole = len(row.cells) == width and not row.commented
        return whole and all(
            is_missing(row.cells[i]) or row.cells[i][0] in "[({" for i in positions
        )

    above, told = [], int(bool(request.header))
    for row in rows:
        above.append(row)
        if len(above) > told and is_data(row):
            break
    start = len(above) - 1
    while start > told and is_damaged(above[start - 1]):
        start -= 1
    below = (row for row in rows if not row.commented or is_data(row))
    return above[:start], itertools.chain(above[start:], below)


def _read(
    rows: Iterator[Record], positions: list[int], width: int, request: Request
) -> Matrix | None:
    columns, lines = {i: Collector() for i in positions}, array.array("q")
    above, body = _split(rows, positions, width, request)
    first: list[str] = []
    for row in body:
        first = first or row.cells
        if len(row.cells) <= positions[0] or any(row.cells[width:]) or len(row.cells) < width - 1:
            raise ValueError(
                f"line {row.line}: {len(row.cells)} cells where the other rows have {width}, so "
                "the row is ragged, was printed with '...', or the file is truncated"
            )
        lines.append(row.line)
        for i, column in columns.items():
            cell = row.cells[i] if i < len(row.cells) else ""
            column.add_cell(cell, request.decimal, lambda: f"line {lines[-1]}, column {i + 1}")  # noqa: B023

    names = _names(above, width, len(lines), request)
    chosen = request.chosen_columns(names)
    if chosen is not None and (len(chosen) > 1 or chosen[0] not in columns):
        return None
    unique = {i: name for i, name in enumerate(names) if name and names.count(name) == 1}
    vectors = {
        unique.get(i, str(i + 1)): columns[i].finished(lambda row: f"line {lines[row]}")
        for i in chosen or positions
    }
    others = [i for i in range(width) if i not in columns]
    numeric = sum(is_number(first[i]) for i in others if i < len(first))
    found = choose_vectors(vectors, [describe(i, names) for i in others], numeric, request)
    return found if found is None or any(names) else found._replace(names=None)


def _names(above: list[Record], width: int, count: int, request: Request) -> list[str | None]:
    """The header among the rows above the data. A count line there is checked."""
    names: list[str | None] = [None] * width
    for row in above:
        words = " ".join(row.cells).split()
        fits = row is above[-1] and len(row.cells) in (width - 1, width)
        if len(words) == 2 and all(map(is_whole, words)) and row.cells != ["0", "1"]:
            check_count_line(row.line, int(words[0]), count)
            request.note(f"left out line {row.line}: a count of the rows")
        elif fits and request.header is not False:
            names = [*[""] * (width - len(row.cells)), *row.cells]
            request.note(f"left out line {row.line}: the header")
        else:
            request.note(f"left out line {row.line}, above the table: {' '.join(row.cells)!r:.50}")
    return names
