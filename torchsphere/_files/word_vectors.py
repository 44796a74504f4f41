"""Word vectors under a count line "n d": a key of any kind, and then d numbers, on each line."""

import array
import itertools
import re

from .cells import FRACTION
from .dialect import is_number, is_whole
from .layout import check_count_line
from .request import Request
from .table import Matrix
from .vectors import Collector

_WORD = re.compile(r"[^ \t]+")  # other blanks can be keys


def read_word_vectors(lines: list[str], request: Request) -> Matrix | None:
    """The vectors, or `None` if this is not such a file."""
    filled = ((at + 1, line) for at, line in enumerate(lines) if line.strip(" \t"))
    first, count_line = next(filled, (0, ""))
    counts = count_line.split()
    if len(counts) != 2 or not all(map(is_whole, counts)) or int(counts[1]) < 2:
        return None
    promised, d = map(int, counts)
    head = list(itertools.islice(filled, 50))
    keyed = [
        w[:-d]
        for _, line in head
        if len(w := _WORD.findall(line)) > d and all(_is_plain(x) for x in w[-d:])
    ]
    if 2 * len(keyed) <= len(head):
        return None
    overlong = [key for key in keyed if key[1:] and is_number(key[-1]) and not is_whole(key[-1])]
    if 2 * len(overlong) > len(keyed):
        raise ValueError(
            f"line {first} announces vectors of {d} numbers, but the rows hold more: mend that line"
        )

    column, places = Collector(), array.array("q")
    for number, line in itertools.chain(head, filled):
        words = _WORD.findall(line)
        blank_key = line[0] in " \t" and len(words) == d
        if len(words) <= d and not blank_key:
            raise ValueError(
                f"line {number}: fewer than a key and {d} numbers, so the row is ragged or the "
                "file is truncated"
            )
        if len(words) > d + 1 and FRACTION.fullmatch(words[-d - 1]):
            raise ValueError(
                f"line {number}: more than a key and {d} numbers, so the row is ragged"
            )
        places.append(number)
        column.add_cell(" ".join(words[-d:]), ".", lambda: f"line {places[-1]}")
    check_count_line(first, promised, len(places))
    request.note(f"left out line {first}: a count of the rows, and each line's key")
    return Matrix(column.finished(lambda row: f"line {places[row]}").matrix("the vectors"))


def _is_plain(word: str) -> bool:
    return is_number(word) and "," not in word
