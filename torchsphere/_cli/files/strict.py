"""Reading the chosen column of vectors: in bulk while all is well, and else to the first fault."""

import array
import importlib.util
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._base.checks import require
from ..._data.arrays import Array
from .cells import numbers_in, parse_vector, unwrapped
from .dialect import is_missing
from .vectors import HEAD_ROWS, Vectors

Place = Callable[[int], str]  # what messages call a row

ABSENT = -1
_CHUNK_ROWS = 1024
_WORTH_AN_IMPORT = 2**19  # cells


def as_matrix(name: str, lengths: Array, values: Array, place: Place) -> Array:
    """All rows' `values`, end to end, as a matrix. A row's length may be `ABSENT`."""
    width = int(np.bincount(lengths[lengths > 0], minlength=1).argmax())
    if len(odd := np.flatnonzero(lengths != width)):
        row, length = int(odd[0]), lengths[odd[0]]
        if length == ABSENT:
            raise ValueError(f"{place(row)} of {name!r} is null or missing: remove the row")
        raise ValueError(
            f"{place(row)} of {name!r} is ragged: it has {length} numbers where most rows "
            f"have {width}. Fix it, or choose other data with --key or --columns"
        )
    matrix = values.reshape(len(lengths), width)
    if len(bad := np.flatnonzero(~np.isfinite(matrix).all(1))):
        raise ValueError(
            f"{place(int(bad[0]))} of {name!r} has a missing value, NaN or infinity: remove the row"
        )
    return matrix


def table_in_bulk(
    lines: Sequence[str], separator: str, width: int, used: list[int]
) -> Array | None:
    """The `used` columns by pyarrow, which is several times quicker, if it is there and can."""
    if len(lines) * width < _WORTH_AN_IMPORT or not importlib.util.find_spec("pyarrow"):
        return None
    csv, names = require("pyarrow.csv", "parquet"), [str(i) for i in range(width)]
    kinds = {names[i]: "float64" for i in used}
    convert = csv.ConvertOptions(column_types=kinds, include_columns=[*kinds], null_values=[])
    options = (
        csv.ReadOptions(column_names=names, block_size=2**26),
        csv.ParseOptions(delimiter=separator),
    )
    matrix, step = np.empty((len(lines), len(used))), max(1, _WORTH_AN_IMPORT // width)

    def fill(start: int) -> bool:
        part = matrix[start : start + step]
        text = io.BytesIO("\n".join(lines[start : start + step]).encode())
        try:
            (batch,) = csv.read_csv(text, *options, convert).to_batches()
            rows = batch.to_tensor().to_numpy()
        except (ValueError, AttributeError):  # the latter before pyarrow 16
            return False
        if rows.shape == part.shape:
            part[:] = rows
        return rows.shape == part.shape and bool(np.isfinite(part).all())

    with ThreadPoolExecutor(require("pyarrow", "parquet").cpu_count()) as pool:
        return matrix if all(pool.map(fill, range(0, len(lines), step))) else None


def in_bulk(lines: Sequence[str], separator: str, **options: Any) -> Array | None:
    """NumPy's reading of lines of plain numbers, or `None` if any of them needs a closer look."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of blank lines, which the count of rows shows
            delimiter = separator.strip(" ") or None
            matrix = np.loadtxt(lines, comments=None, delimiter=delimiter, ndmin=2, **options)
    except ValueError:
        return None
    return matrix if len(matrix) == len(lines) and np.isfinite(matrix).all() else None


class Collector:
    """The numbers of a column, row by row."""

    def __init__(self) -> None:
        self.lengths, self.values = array.array("q"), array.array("d")
        self.head: list[Sequence[float]] = []

    def add(self, numbers: Sequence[float] | None) -> None:
        self.values.extend(numbers or ())
        self.lengths.append(ABSENT if numbers is None else len(numbers))
        if numbers and len(self.head) < HEAD_ROWS:
            self.head.append(numbers)

    def add_rows(self, matrix: Array) -> None:
        self.values.frombytes(matrix.tobytes())
        self.lengths.extend([matrix.shape[1]] * len(matrix))

    def pad(self, rows: int) -> None:
        """Mark the rows up to this many as absent."""
        self.lengths.extend([ABSENT] * (rows - len(self.lengths)))

    def matrix(self, name: str, place: Place) -> Array:
        return as_matrix(name, np.asarray(self.lengths), np.asarray(self.values), place)


def written_vectors(
    name: str, cells: Callable[[], Iterable[str]], decimal: str | None, place: Place
) -> Vectors:
    """A column whose `cells` spell vectors."""
    head = list(itertools.islice((cell for cell in cells() if not is_missing(cell)), HEAD_ROWS))
    return Vectors(
        [numbers for cell in head if (numbers := numbers_in(cell, decimal))],
        lambda: read_cells(name, cells(), decimal, place),
        elided=2 * sum("..." in cell or "…" in cell for cell in head) > len(head),
    )


def read_cells(name: str, cells: Iterable[str], decimal: str | None, place: Place) -> Array:
    column, cells = Collector(), iter(cells)
    while chunk := list(itertools.islice(cells, _CHUNK_ROWS)):
        bodies, closed = zip(*map(unwrapped, chunk), strict=True)
        plain = all(closed) and decimal != ","
        if plain and (matrix := in_bulk(bodies, "," if "," in bodies[0] else " ")) is not None:
            column.add_rows(matrix)
            continue
        for cell in chunk:
            try:
                column.add(None if is_missing(cell) else parse_vector(cell, decimal))
            except ValueError as error:
                raise ValueError(f"{place(len(column.lengths))} of {name!r}: {error}") from None
    return column.matrix(name, place)
