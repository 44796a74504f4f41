"""Parquet, through pyarrow."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.data.arrays import Array
from .._extras import require
from .cells import is_vector
from .request import Request
from .table import INDEX, RAGGED, Matrix, describe, kind_of_text, table_of
from .vectors import ABSENT, Collector, Vectors, choose_vectors

_LISTS = ("list", "large_list", "fixed_size_list", "list_view", "large_list_view")


def read_parquet(path: Path, request: Request) -> Matrix:
    """A column of vectors if there is one, and otherwise the columns of numbers."""
    require("pyarrow", "parquet")
    table = require("pyarrow.parquet", "parquet").ParquetFile(path).read()
    names, kinds = table.column_names, table.schema.types
    if not table.num_rows:
        return Matrix(np.empty((0, 0)))
    other = {i: _why_not(table.column(i)) for i, kind in enumerate(kinds) if not _is_numeric(kind)}
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])

    chosen = request.chosen_columns(names)
    if chosen is None or len(chosen) == 1:
        found = {i: dict(_vector_columns(names[i], table.column(i))) for i in chosen or other}
        vectors = {name: column for columns in found.values() for name, column in columns.items()}
        others = [describe(i, names) for i in range(len(names)) if not found.get(i)]
        if matrix := choose_vectors(vectors, others, len(names) - len(other), request):
            return matrix
    request.refuse_key()
    other = {i: INDEX for i, name in enumerate(names) if name in index} | other
    return table_of(names, other, lambda i: _floats(table.column(i), "float64"), request)


def _is(kind: Any, *families: str) -> bool:
    types = require("pyarrow", "parquet").types
    return any(getattr(types, f"is_{family}", lambda _: False)(kind) for family in families)


def _is_numeric(kind: Any) -> bool:
    return _is(kind, "floating", "integer", "decimal")


def _why_not(column: Any) -> str:
    kind, head = column.type, column[:20].drop_null()
    if _is(kind, *_LISTS) and _is(kind.value_type, "string", "large_string"):
        return kind_of_text([word for words in head.to_pylist() for word in words])
    if _is(kind, *_LISTS) and _is_numeric(kind.value_type):
        return RAGGED
    text = _is(kind, "string", "large_string", "dictionary")
    return kind_of_text(head.to_pylist()) if text else f"of type {kind}"


def _floats(column: Any, dtype: str | None = None) -> Array:
    if _is(column.type, "decimal"):  # by way of its digits, so that each is rounded correctly
        column, dtype = column.cast("string"), "float64"
    column = column if dtype is None else column.cast(dtype, safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _vector_columns(name: str, column: Any) -> Iterator[tuple[str, Vectors]]:
    """The column if it holds vectors, or those of its fields that do."""
    kind, arrow = column.type, require("pyarrow", "parquet")
    if hasattr(kind, "storage_type"):  # such as a tensor, which is a vector if it has one long axis
        if sum(size > 1 for size in getattr(kind, "shape", ())) < 2:
            chunks = [chunk.storage for chunk in column.chunks]
            yield from _vector_columns(name, arrow.chunked_array(chunks))
    elif _is(kind, "struct"):
        for part, values in zip(kind, column.flatten(), strict=True):
            yield from _vector_columns(f"{name}.{part.name}", values)
    elif _is(kind, *_LISTS):
        lengths = np.concatenate(
            [c.value_lengths().fill_null(ABSENT).to_numpy() for c in column.chunks]
        )
        flat = arrow.chunked_array([c.flatten() for c in column.chunks])
        if _is_numeric(kind.value_type):
            whole = _is(kind.value_type, "integer")
            yield name, Vectors(lengths, functools.partial(_floats, flat), whole, _row)
        elif (lengths == 1).all():  # a batch of one
            yield from _vector_columns(name, flat)
    elif _is(kind, "string", "large_string"):
        head = column.drop_null()[:20].to_pylist()
        if 2 * sum(is_vector(cell.strip(), 3) for cell in head) > len(head):
            collector = Collector()
            for row, cell in enumerate(column):
                collector.add_cell((cell.as_py() or "").strip(), None, functools.partial(_row, row))
            yield name, collector.finished(_row)


def _row(row: int) -> str:
    return f"row {row} (counting from 0)"
