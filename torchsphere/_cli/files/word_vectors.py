"""Word vectors under a count line "n d": a key of any kind, and then d numbers, on each line."""

import re

from .dialect import FRACTION, is_comment, is_number, is_whole
from .heading import check_count_line
from .request import Request
from .strict import Collector, in_bulk
from .table import Matrix

_WORD = re.compile(r"[^ \t]+")  # other blanks can be keys
_SAMPLE_ROWS, _CHUNK_ROWS = 50, 256


def read_word_vectors(lines: list[str], request: Request) -> Matrix | None:
    """The vectors, or `None` if this is not such a file."""
    filled = ((at + 1, line) for at, line in enumerate(lines) if line.strip(" \t"))
    first, count_line = next(filled, (0, ""))
    counts = count_line.split()
    if len(counts) != 2 or not all(map(is_whole, counts)) or int(counts[1]) < 2:
        return None
    promised, d = map(int, counts)
    body = [(at, line) for at, line in filled if not is_comment(line) or _key(line, d)]
    keys = [key for _, line in body[:_SAMPLE_ROWS] if (key := _key(line, d))]
    if 2 * len(keys) <= len(body[:_SAMPLE_ROWS]):
        return None
    overlong = [key for key in keys if key[1:] and is_number(key[-1]) and not is_whole(key[-1])]
    if 2 * len(overlong) > len(keys):
        raise ValueError(
            f"line {first} announces vectors of {d} numbers, but the rows hold more: fix that line"
        )
    if len(body) > promised and not any(map(FRACTION.fullmatch, body[0][1].split())):
        request.note(f"left out line {body.pop(0)[0]}: the header")

    column = Collector()
    for start in range(0, len(body), _CHUNK_ROWS):
        chunk = body[start : start + _CHUNK_ROWS]
        matrix = in_bulk([line.split(None, 1)[-1] for _, line in chunk], " ")
        if matrix is not None and matrix.shape[1] == d:
            column.add_rows(matrix)
        else:
            for number, line in chunk:
                column.add(_vector(number, line, d))
    check_count_line(first, promised, len(body))
    request.note(f"left out line {first}: a count of the rows, and each line's key")
    matrix = column.matrix("the vectors", lambda row: f"line {body[row][0]}")
    labels = [_WORD.findall(line)[:-d] for _, line in body] if request.groups == "1" else None
    return Matrix(matrix, "the numbers after each line's key", groups=labels)


def _key(line: str, d: int) -> list[str]:
    """The words before the last d, if those are numbers."""
    words = _WORD.findall(line)
    return words[:-d] if all(is_number(word) and "," not in word for word in words[-d:]) else []


def _vector(number: int, line: str, d: int) -> list[float]:
    words = _WORD.findall(line)
    blank_key = line[0] in " \t" and len(words) == d
    if len(words) <= d and not blank_key:
        raise ValueError(
            f"line {number}: fewer than a key and {d} numbers, so the row is ragged or the "
            "file is truncated"
        )
    if len(words) > d + 1 and FRACTION.fullmatch(words[-d - 1]):
        raise ValueError(f"line {number}: more than a key and {d} numbers, so the row is ragged")
    if wrong := [word for word in words[-d:] if not is_number(word) or "," in word]:
        raise ValueError(f"line {number}: {wrong[0]!r:.40} is not a number. Fix or remove the row")
    return [float(word.replace("−", "-")) for word in words[-d:]]
