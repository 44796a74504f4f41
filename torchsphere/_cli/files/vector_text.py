"""Delimited text in which one cell of each row holds the whole vector."""

import itertools
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from .cells import has_a_count_at_an_end, is_piece, is_scalar, is_vector, unwrapped
from .dialect import Record, is_missing, is_number, is_whole, records
from .heading import check_count_line
from .request import Request
from .strict import written_vectors
from .table import Matrix, count_data, describe
from .vectors import Vectors, choose_vectors

_SAMPLE_ROWS = 50
_OPENERS = "[({at"  # brackets, "array(" and "tensor("
_UNCLOSED = re.compile(r"\[[-+\d\s.,eEnaif]*\d[-+\s.,eEnaif]*$")
_CONTINUED = re.compile(r"[-+\d\s.,eEnaif]*(\]|$)")
_GROUP = re.compile(
    r'"[^"]*"|((?:array|tensor)\([^()"]*\)|\[+[^][{}"]*\]+|\{[^{}"]*\}|\([^()"]*\))'
)


def read_vector_text(lines: list[str], request: Request) -> Matrix | list[str]:
    """The vectors if they are the data, and otherwise the lines to read as a plain table."""
    joined = _joined(lines)
    head = list(itertools.islice(filter(str.strip, joined), _SAMPLE_ROWS))
    for quote, separator in itertools.product((False, True), "\t;|, "):
        cut = list(records(_quoted(head) if quote else head, separator))
        rows = [r.cells for r in cut if not r.commented] or [r.cells for r in cut]
        if positions := _vector_positions(rows, separator, request.decimal):
            if _is_plain_table(head, rows, positions, separator):
                break
            joined = _quoted(joined) if quote else joined
            matrix = _read(
                lambda: records(joined, separator),  # noqa: B023
                positions,
                _width(rows, positions),
                request,
            )
            return matrix or (joined if request.columns is None else lines)
    return lines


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

    def quote(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        inner = f"[{match[1].strip('[]')}]" if match[1][0] == "[" else match[1]
        return f'"{inner}"' if is_vector(inner) else match[0]

    return [_GROUP.sub(quote, line) for line in lines]


def _vector_positions(rows: list[list[str]], separator: str, decimal: str | None) -> list[int]:
    """The columns that mostly hold vectors."""

    def holds(cells: list[str], i: int) -> bool:
        if cells[i][:1] in _OPENERS or len(cells) == 1 or separator == " ":
            return is_vector(cells[i], sys.maxsize, decimal)
        return "\t" not in cells[i] and is_vector(cells[i], 2 if separator == "\t" else 3, decimal)

    in_each_row = [
        {i for i, cell in enumerate(cells) if not is_scalar(cell) and holds(cells, i)}
        for cells in rows
    ]
    votes = Counter(i for positions in in_each_row for i in positions)
    first = next((at for at, positions in enumerate(in_each_row) if positions), 0)
    filled = {i: sum(i >= len(c) or not is_missing(c[i]) for c in rows[first:]) for i in votes}
    positions = sorted(
        i for i, count in votes.items() if 2 * count > filled[i] and 4 * count > len(rows) - 8
    )
    if not positions:
        return []
    # Pieces of a vector beside it mean that this is not the separator.
    cells = rows[next(at for at, in_row in enumerate(in_each_row) if positions[0] in in_row)]
    if any(cells[i][:1] in _OPENERS and unwrapped(cells[i])[1] for i in positions if cells[i:]):
        return positions
    if separator != "\t" and any(is_piece(c) for i, c in enumerate(cells) if i not in positions):
        return []
    counted = (
        has_a_count_at_an_end(c[i])
        for c, in_row in zip(rows, in_each_row, strict=True)
        for i in in_row
    )
    return [] if all(counted) else positions


def _is_plain_table(
    head: list[str], rows: list[list[str]], positions: list[int], separator: str
) -> bool:
    """Whether what looks like vectors comes of cutting a table of numbers in the wrong places."""
    vectors = ([c for i, c in enumerate(row) if i in positions and is_vector(c)] for row in rows)
    at, vector_cells = next(
        ((at, vector_cells) for at, vector_cells in enumerate(vectors) if vector_cells), (0, [])
    )
    if any(cell[0] in _OPENERS for cell in vector_cells):  # perhaps from the middle of a label
        outside = [_GROUP.sub("text", line) for line in head]

        def splits(by: str) -> bool:
            counts = [sum(map(is_number, row.cells)) for row in records(outside, by)]
            return 2 * sum(count > 1 for count in counts) > len(counts)

        return not splits(separator) and any(map(splits, "\t;|,"))
    if at:  # a header has a name for each number, or for each cell
        above, first = (separator.join(cells) for cells in rows[at - 1 : at + 1])
        if any(
            len(re.split(by, above)) == len(re.split(by, first)) > len(rows[at])
            for by in (";", r"\s+")
        ):
            return True
        if len(rows[at - 1]) >= len(rows[at]) - 1:
            return False
    spaced = sum("," not in cell for cell in vector_cells) if separator == "\t" else 0
    fractions = any(is_number(cell) and not is_whole(cell) for row in rows for cell in row)
    return spaced > 1 or (spaced == 1 and fractions)


def _width(rows: list[list[str]], positions: list[int]) -> int:
    return Counter(len(cells) for cells in rows if len(cells) > positions[-1]).most_common(1)[0][0]


def _split(
    rows: Iterator[Record], positions: list[int], width: int, request: Request
) -> tuple[list[Record], Iterator[Record]]:
    """The rows above the data, and the data. Rows with a null vector can be either."""

    def is_data(row: Record) -> bool:
        vector_cells = (row.cells[i] for i in positions if i < len(row.cells))
        return any(is_vector(cell, decimal=request.decimal) for cell in vector_cells)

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
    rows: Callable[[], Iterator[Record]], positions: list[int], width: int, request: Request
) -> Matrix | None:
    above, body = _split(rows(), positions, width, request)
    head, notes = [row.cells for row in itertools.islice(body, _SAMPLE_ROWS)], list[str]()
    names, count_line = _heading(above, width, request.header, notes.append)
    chosen, label = request.chosen_columns(names), request.label_column(names)
    positions = [i for i in positions if i != label] or positions
    if chosen is not None and (len(chosen) > 1 or chosen[0] not in positions):
        return None

    def column(i: int, name: str) -> Vectors:
        lines: list[int] = []

        def cells() -> Iterator[str]:
            lines.clear()
            for row in _split(rows(), positions, width, request)[1]:
                if len(row.cells) < max(width - 1, positions[0] + 1) or any(row.cells[width:]):
                    raise ValueError(
                        f"line {row.line}: {len(row.cells)} cells where the other rows have "
                        f"{width}, so the row is ragged, was printed with '...', or the file is "
                        "truncated"
                    )
                lines.append(row.line)
                yield row.cells[i] if i < len(row.cells) else ""

        return written_vectors(name, cells, request.decimal, lambda row: f"line {lines[row]}")

    unique = {i: name for i, name in enumerate(names) if name and names.count(name) == 1}
    keys = {i: unique.get(i, str(i + 1)) for i in chosen or positions}
    others = [i for i in range(width) if i not in (*positions, label)]
    votes = Counter(i for cells in head for i, cell in enumerate(cells) if is_scalar(cell))
    numeric = count_data(names[i] for i in others if 2 * votes[i] > len(head))
    vectors = {key: column(i, key) for i, key in keys.items()}
    matrix = choose_vectors(vectors, [describe(i, names) for i in others], numeric, request)
    if matrix is not None:
        if count_line is not None:
            check_count_line(count_line.line, int(count_line.cells[0]), len(matrix.values))
        for note in notes:
            request.note(note)
        if label is not None:
            body = _split(rows(), positions, width, request)[1]
            matrix = matrix._replace(groups=["".join(row.cells[label : label + 1]) for row in body])
    return matrix


def _heading(
    above: list[Record], width: int, header: bool | None, note: Callable[[str], None]
) -> tuple[list[str | None], Record | None]:
    """The names and the count line among the rows above the data."""
    names: list[str | None] = [None] * width
    count_line, last = None, next((row for row in above[::-1] if not row.commented), None)
    for row in above:
        words = " ".join(row.cells).split()
        fits = row is (last or above[-1]) and len(row.cells) in (width - 1, width)
        if len(words) == 2 and all(map(is_whole, words)) and row.cells != ["0", "1"]:
            count_line = row._replace(cells=words)
            note(f"left out line {row.line}: a count of the rows")
        elif fits and header is not False:
            names = [*[""] * (width - len(row.cells)), *row.cells]
            note(f"left out line {row.line}: the header")
        else:
            note(f"left out line {row.line}, above the table: {' '.join(row.cells)!r:.50}")
    return names, count_line
