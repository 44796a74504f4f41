"""The characters of a text table: its encoding, its separator, and how it writes numbers."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# With several marks it must be in thousands, or else it is a version, a date or a list.
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d+|\.)?|[.,]\d+|\d{1,3}([.,]\d{3})+([.,]\d+|\.)?)([eE][-+−]?\d+)?"
)
FRACTION = re.compile(r"[-+−]?\d*[.,]\d{3,}([eE][-+]?\d+)?")
_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|(NAME|NULL|NUM|REF|VALUE|SPILL|CALC)[!?])", re.I)
_MISSING = re.compile(r"|n/?a|null|none|\?|-|[-+]?(nan|inf|infinity)", re.I)
_SAMPLE_LINES = 100


class Record(NamedTuple):
    """The cells of one row, and the lines that it starts and ends on, counting from 1."""

    line: int
    last_line: int
    cells: list[str]
    commented: bool


def decode(data: bytes) -> str:
    """The text of a file. Digits are alike in all code pages, so a wrong one only mars names."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4096]:
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        if max(even, odd) > max(4 * min(even, odd), len(data[:4096]) // 4):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"byte {error.start:,}: truncated or damaged {encoding} text"
            ) from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line}: binary data, not text. The formats are .npy, .npz, .pt, .safetensors, "
            ".parquet, .arrow, JSON and delimited text"
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def split_lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[0-9]{1,18}", cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the ways in which tools write that a number is absent."""
    return bool(_MISSING.fullmatch(cell) or _SPREADSHEET_ERROR.fullmatch(cell))


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith("#") and not _SPREADSHEET_ERROR.match(line)


def records(lines: Sequence[str], separator: str) -> Iterator[Record]:
    """The rows that are not empty. A space as the separator means any run of spaces and tabs."""
    csv.field_size_limit(2**31 - 1)  # a cell may hold a whole vector
    at = 0
    while at < len(lines):
        line, used = lines[at], 1
        commented = is_comment(line)
        if separator == " ":
            cells = [quoted or plain for quoted, plain in _WORD.findall(line)]
        else:
            cells = line.split(separator)
            if '"' in line and not commented:
                rest = (lines[i].rstrip(" ") + "\n" for i in range(at, len(lines)))
                reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
                try:
                    cells, used = next(reader), reader.line_num
                except csv.Error:  # a quote that is only a character
                    used = 1
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Record(at + 1, at + used, cells, commented)
        at += used


def find_separator(lines: Sequence[str]) -> str:
    """The separator that splits typical rows into numbers."""

    scores = {separator: _typical_row(lines, separator) for separator in "\t;|, "}
    for separator in "\t;|":
        if scores[separator].numbers >= 2:
            return separator
    # Commas and spaces also occur inside numbers and labels, so they come last.
    if usable := [separator for separator in ", " if scores[separator].numbers >= 2]:
        return max(usable, key=scores.__getitem__)
    head = "".join(lines[:_SAMPLE_LINES])  # nothing to test: pick what makes the error clearest
    return next((separator for separator in "\t;," if separator in head), " ")


class _RowScore(NamedTuple):
    """How well a separator splits a row. Long fractions weigh most, since labels have few."""

    fractions: int
    numbers: int
    fewness: int


def _typical_row(lines: Sequence[str], separator: str) -> _RowScore:
    rows = (record.cells for record in records(lines, separator) if not record.commented)
    scores = []
    for cells in itertools.islice(rows, _SAMPLE_LINES):
        if numbers := list(filter(is_number, cells)):
            fractions = sum(FRACTION.fullmatch(number) is not None for number in numbers)
            scores.append(_RowScore(fractions, len(numbers), -len(cells)))
    return sorted(scores)[len(scores) // 2] if scores else _RowScore(0, 0, 0)


def find_decimal(cells: Sequence[tuple[int, str]], separator: str) -> str:
    """The decimal mark of these numbers, each given with its line."""
    with_mark = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    mark = "," if len(with_mark[","]) > len(with_mark["."]) else "."
    unusual = (mark == ",") != (separator == ";")
    if unusual and with_mark[mark] and all(is_grouped(c, mark) for _, c in with_mark[mark]):
        line, cell = with_mark[mark][0]
        raise ValueError(
            f"line {line}: {cell!r} is ambiguous, as {mark!r} could mark decimals or thousands. "
            "Pass --decimal point or --decimal comma"
        )
    return mark


def is_grouped(digits: str, mark: str) -> bool:
    """Whether `mark` could separate thousands in `digits`."""
    return re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+", digits) is not None
