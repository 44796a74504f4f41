"""Parquet and Arrow files, through pyarrow."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.checks import require
from ..._data.arrays import Array
from .cells import spell_vectors
from .request import Request
from .strict import ABSENT, as_matrix, written_vectors
from .table import EMPTY, INDEX, PACKED, Matrix, count_data, describe, kind_of_text, table_of
from .vectors import HEAD_ROWS, Vectors, choose_vectors

_LISTS = ("list", "large_list", "fixed_size_list", "list_view", "large_list_view")
_STRINGS = ("string", "large_string", "string_view")
_BATCH_ROWS = 1024  # pyarrow decodes a batch in buffers several times its size


def read_parquet(path: Path, request: Request) -> Matrix:
    arrow = require("pyarrow", "parquet")
    file = require("pyarrow.parquet", "parquet").ParquetFile(path)
    groups = (file.iter_batches(_BATCH_ROWS, [i]) for i in range(file.num_row_groups))
    batches = [batch for group in groups for batch in group]
    return _labelled(arrow.Table.from_batches(batches, file.schema_arrow), request)


def read_arrow(path: Path, request: Request) -> Matrix:
    """Arrow's file format, which is also Feather's, or the stream format of `datasets`."""
    arrow = require("pyarrow", "parquet")
    source = arrow.memory_map(str(path))
    is_file = source.read_at(6, 0) == b"ARROW1"
    reader = (arrow.ipc.open_file if is_file else arrow.ipc.open_stream)(source)
    return _labelled(reader.read_all(), request)


def _labelled(table: Any, request: Request) -> Matrix:
    label = request.label_column(table.column_names)
    groups = None if label is None else table.column(label).to_pylist()
    return _matrix(table, request)._replace(groups=groups)


def _matrix(table: Any, request: Request) -> Matrix:
    """A column of vectors if one wins, and otherwise the columns of numbers."""
    if not table.num_rows:
        return Matrix(np.empty((0, 0)), "no rows")
    names, columns = table.column_names, table.columns
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    other = {i: INDEX for i, name in enumerate(names) if name in index}
    other |= {i: _why_not(c) for i, c in enumerate(columns) if not _is_numeric(c.type)}

    chosen, label = request.chosen_columns(names), request.label_column(names)
    if chosen is None or len(chosen) == 1:
        by_position = {
            i: dict(_vector_columns(names[i], columns[i], True))
            for i in chosen or other
            if i != label
        }
        vectors = {
            name: column for inside in by_position.values() for name, column in inside.items()
        }
        others = [describe(i, names) for i in range(len(names)) if not by_position.get(i)]
        numeric = count_data(name for i, name in enumerate(names) if i not in (*other, label))
        if matrix := choose_vectors(vectors, others, numeric, request):
            return matrix
    request.refuse_key()
    return table_of(names, other, lambda i: _floats(columns[i], "float64"), request)


def _is(kind: Any, *families: str) -> bool:
    types = require("pyarrow", "parquet").types
    return any(getattr(types, f"is_{family}", lambda _: False)(kind) for family in families)


def _is_numeric(kind: Any) -> bool:
    return _is(kind, "floating", "integer", "decimal")


def _is_text(kind: Any) -> bool:
    return _is(kind.value_type if _is(kind, "dictionary") else kind, *_STRINGS)


def _head(column: Any) -> list[Any]:
    """The first values that are not null."""
    head: list[Any] = []
    for start in range(0, len(column), HEAD_ROWS):
        head += [x for x in column[start : start + HEAD_ROWS].to_pylist() if x is not None]
        if len(head) >= HEAD_ROWS // 2:
            break
    return head


def _why_not(column: Any) -> str:
    kind = column.type
    if column.null_count == len(column):
        return EMPTY
    if _is(kind, *_LISTS, "binary", "large_binary", "binary_view", "fixed_size_binary"):
        return PACKED
    return kind_of_text(_head(column)) if _is_text(kind) else f"of type {kind}"


def _floats(column: Any, dtype: str | None = None) -> Array:
    if _is(column.type, "decimal"):  # by way of its digits, so that each is rounded correctly
        column, dtype = column.cast("string"), "float64"
    column = column if dtype is None else column.cast(dtype, safe=False)
    return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks])


def _vector_columns(name: str, column: Any, top: bool) -> Iterator[tuple[str, Vectors]]:
    """The column if it holds vectors, or those of its fields that do."""
    kind, arrow = column.type, require("pyarrow", "parquet")
    if hasattr(kind, "storage_type"):  # such as a tensor, which is a vector if it has one long axis
        if sum(size > 1 for size in getattr(kind, "shape", ())) < 2:
            chunks = [chunk.storage for chunk in column.chunks]
            yield from _vector_columns(name, arrow.chunked_array(chunks), top)
    elif _is(kind, "struct"):
        for part, values in zip(kind, column.flatten(), strict=True):
            yield from _vector_columns(f"{name}.{part.name}", values, False)
    elif _is(kind, *_LISTS) and _is_numeric(kind.value_type):
        head = [[np.nan if x is None else float(x) for x in row] for row in _head(column) if row]
        yield name, Vectors(head, functools.partial(_read_lists, name, column), typed=top)
    elif _is(kind, *_LISTS) and (_lengths(column) == 1).all():  # a batch of one
        yield from _vector_columns(name, _flat(column), top)
    elif _is_text(kind) or (_is(kind, *_LISTS) and _is_text(kind.value_type)):

        def spelled(value: Any) -> str:
            return f"[{', '.join(map(str, value))}]" if isinstance(value, list) else value or ""

        def cells() -> Iterator[str]:
            return (spelled(cell.as_py()).strip() for cell in column)

        if spell_vectors([spelled(value) for value in _head(column)]):
            yield name, written_vectors(name, cells, None, _row)


def _read_lists(name: str, column: Any) -> Array:
    return as_matrix(name, _lengths(column), _floats(_flat(column)), _row)


def _lengths(column: Any) -> Array:
    return np.concatenate([c.value_lengths().fill_null(ABSENT).to_numpy() for c in column.chunks])


def _flat(column: Any) -> Any:
    return require("pyarrow", "parquet").chunked_array([c.flatten() for c in column.chunks])


def _row(row: int) -> str:
    return f"row {row} (counting from 0)"
