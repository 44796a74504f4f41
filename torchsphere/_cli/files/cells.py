"""A vector written as text in one cell."""

import re
from collections.abc import Sequence

from .dialect import is_missing, is_number, is_whole

_SCALAR = re.compile(r"(?:np\.|numpy\.)?(?:float|u?int)\d+\(([^()]*)\)")  # as NumPy 2 prints one
_CALL = re.compile(r"(?:np\.|numpy\.|torch\.)?(?:array|tensor)\((?=\[)")
_OPENING = re.compile(r"(?:(?:np\.|numpy\.|torch\.)?(?:array|tensor)\()?[\[({]")
_ONE_NUMBER = re.compile(
    r"[-+−]?(\d+,\d+([eE][-+]?\d+)?|\d{1,3}((,\d{3})+(\.\d+)?|(\.\d{3})+,\d+|(\s\d{3})+([.,]\d+)?))"
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|nan", re.I)
_GOES_ON = re.compile(r"[])}][\s,]*[^][(){}\s,]")  # after a closing bracket
_CLOSING = {"[": "]", "(": ")", "{": "}"}
_ELLIPSES = ("...", "…")


def parse_vector(cell: str, decimal: str | None = None) -> list[float]:
    """All the numbers in `[1, 2]`, `[1 2]`, `{1,2}`, `(1, 2)`, `array([1, 2])` or `1,2`."""
    if any(dots in cell for dots in _ELLIPSES):
        raise ValueError(
            "the vector was printed with '...', so its other numbers are not in the file. "
            "Save it in full, with tolist(), or as .npy or Parquet"
        )
    body, closed = unwrapped(cell)
    if not closed:
        raise ValueError(f"the vector {cell!r:.40} is cut off: it has no closing bracket")
    words = _words(body, decimal)
    try:
        if "_" not in body:
            return list(map(float, words))
    except ValueError:
        pass
    for word in map(str.strip, words):
        if not (is_number(word) or is_missing(word)):
            raise ValueError(f"{word!r:.40} is not a number, in the vector {cell!r:.40}")
    raise ValueError("the vector has a missing value. Remove the row")


def numbers_in(cell: str, decimal: str | None) -> list[float]:
    """The numbers of a cell that may be damaged, which is enough to tell what its column is."""
    words = map(str.strip, _words(unwrapped(cell)[0], decimal))
    return [float(word) for word in words if _PLAIN.fullmatch(word)]


def spell_vectors(cells: Sequence[str]) -> bool:
    """Whether most of these strings of a typed format are vectors."""
    return 2 * sum(is_vector(cell.strip(), 3) for cell in cells) > len(cells)


def is_vector(cell: str, fewest_bare: int = 2, decimal: str | None = None) -> bool:
    """Whether a cell is meant as a vector, if perhaps a damaged one."""
    body, closed = unwrapped(cell)
    words = [word.strip() for word in _words(body, decimal) if word.strip() not in _ELLIPSES]
    sample = [*words[:20], *words[20:][-20:]]
    if _OPENING.match(cell):
        numbers = sum(map(is_number, sample))
        cut_off = len(words) > 1 and not any(map(body.__contains__, _CLOSING.values()))
        return 2 * numbers > len(sample) and (closed or cut_off) and not _GOES_ON.search(body)
    plain = all(map(is_number, sample))
    return plain and len(words) >= fewest_bare and not _ONE_NUMBER.fullmatch(cell)


def has_a_count_at_an_end(cell: str) -> bool:
    """Whether a whole number adjoins fractions, as when a label was split in its middle."""
    words = [word.rstrip(",") for word in re.split(r"[\s;]+", cell)]
    ends = (words[:2], words[:-3:-1])
    return len(words) > 1 and any(is_whole(end) and not is_whole(inner) for end, inner in ends)


def is_scalar(cell: str) -> bool:
    """Whether a cell is one number, and not several joined by commas."""
    return is_number(cell) and ("," not in cell or bool(_ONE_NUMBER.fullmatch(cell)))


def is_piece(cell: str) -> bool:
    """Whether a cell is nothing but numbers, and could have been cut from a vector."""
    words = [word for word in re.split(r"[\s;|,()\[\]{}]+", cell[:200]) if word]
    return bool(words) and all(map(is_number, words[:10])) and not is_scalar(cell)


def unwrapped(cell: str) -> tuple[str, bool]:
    """What stands inside the brackets, and whether they all close."""
    if call := _CALL.match(cell):
        cell = cell[call.end() : (cell.endswith(")") and cell.rfind("]") + 1) or None]
    if cell.find("(", 1) > 0:
        cell = _SCALAR.sub(r"\1", cell)
    if cell[:1] not in _CLOSING:
        return cell, True
    # Brackets are doubled in a batch of one, and at the two ends of a printed matrix.
    return cell.lstrip("[({ ").rstrip("])} "), cell[-1] == _CLOSING[cell[0]]


def _words(body: str, decimal: str | None) -> list[str]:
    body = body.replace("−", "-")
    if ";" in body or decimal == ",":
        return body.replace(", ", " ").replace(",", ".").replace(";", " ").split()
    return body.removesuffix(",").split(",") if "," in body else body.split()
