"""The labels of `--groups`, from a file of their own or from a column of text."""

from pathlib import Path
from typing import Any

import numpy as np

from .dialect import decode, find_separator, is_missing, is_whole, records, split_lines
from .plain_pickle import load_plain
from .request import Request


def read_labels(path: Path) -> Any:
    """An array, a tensor, or one label on each line."""
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    if path.suffix.lower() in (".pt", ".pth"):
        return load_plain(path)
    return [_label(line) for line in decode(path.read_bytes()).rstrip().splitlines()]


def labels_in_text(data: bytes, count: int, request: Request) -> list[object] | None:
    """The column's last `count` cells, which are those of the rows that were read."""
    lines = split_lines(decode(data))
    table = [row.cells for row in records(lines, find_separator(lines)) if not row.commented]
    header, rows = table[-count - 1] if len(table) > count else [], table[-count:]
    width = min(map(len, rows))
    if width == len(header) + 1:  # R and pandas leave the index without a name
        header = ["", *header]
    position = request.label_column(header if len(header) >= width else [None] * width)
    if position is None or position >= width or len(rows) < count:
        return None
    return [_label(row[position]) for row in rows]


def _label(cell: str) -> object:
    """7, 7.0 and the 7 of another shard's format are one label. All white space is alike."""
    if not (cell := " ".join(cell.split())) or is_missing(cell):
        return None
    return int(whole) if is_whole(whole := cell.removesuffix(".0")) and whole.isdecimal() else cell
