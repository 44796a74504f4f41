"""Binary formats, each read by its own library and without unpickling."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._core.data.arrays import Array
from .._extras import require
from .request import Request, listed
from .table import INDEX, TEXT, data_columns, describe

_NO_PICKLES = "it holds Python objects, which are never unpickled: save plain arrays or tensors"


def read_npy(path: Path, request: Request) -> Any:
    """Mapped, so it may be larger than memory."""
    request.refuse_key()
    try:
        matrix = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError(_NO_PICKLES) from None
        raise ValueError(f"truncated, damaged or not a .npy file ({error})") from None
    return _columns(matrix, request)


def read_npz(path: Path, request: Request) -> Any:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if request.key in (None, name) or f"{request.key}.npy" not in archive.namelist():
                try:
                    arrays[name] = np.lib.format.read_array(archive.open(member))
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    request.note(f"left out {name!r}: {_NO_PICKLES}")
    return _columns(request.only_matrix(arrays), request)


def read_torch(path: Path, request: Request) -> Any:
    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise ValueError(f"the file is damaged, or {_NO_PICKLES}") from None
    return _columns(request.only_matrix(dict(_tensors(saved, ""))), request)


def read_safetensors(path: Path, request: Request) -> Any:
    tensors = require("safetensors.torch", "safetensors").load_file(path)
    return _columns(request.only_matrix(tensors), request)


def read_parquet(path: Path, request: Request) -> Any:
    """A column of vectors if there is one, and otherwise the columns of numbers."""
    types = require("pyarrow", "parquet").types
    table = require("pyarrow.parquet", "parquet").ParquetFile(path).read()
    names = table.column_names

    def is_numeric(kind: Any) -> bool:
        return any(test(kind) for test in (types.is_floating, types.is_integer, types.is_decimal))

    def is_vector(kind: Any) -> bool:
        tests = (types.is_list, types.is_large_list, types.is_fixed_size_list)
        return any(test(kind) for test in tests) and is_numeric(kind.value_type)

    chosen = request.chosen_columns(names)
    vectors = [i for i in chosen or range(len(names)) if is_vector(table.schema.types[i])]
    if vectors and (chosen is None or len(chosen) == 1):
        matrix = request.only_matrix(
            {names[i]: _vectors(table.column(i), names[i]) for i in vectors}
        )
        if chosen is None and (
            others := [describe(i, names) for i in range(len(names)) if i not in vectors]
        ):
            request.note(f"using the column of vectors; left out {listed(others)}")
        return matrix

    request.refuse_key()
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    other = {i: TEXT for i, kind in enumerate(table.schema.types) if not is_numeric(kind)}
    if unusable := [describe(i, names) for i in chosen or () if i in other]:
        raise ValueError(f"{listed(unusable)} does not hold numbers")
    other |= {i: INDEX for i, name in enumerate(names) if name in index}
    positions = chosen or [i for i in range(len(names)) if i not in other]
    values = np.empty((table.num_rows, len(positions)))
    for i, position in enumerate(positions):
        values[:, i] = table.column(position).cast("float64", safe=False).to_numpy()
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"row {bad[0, 0]} (counting from 0), {describe(positions[bad[0, 1]], names)}: "
            "a missing value, NaN or infinity. Remove the row"
        )
    return data_columns(values, positions, names, other, request)


def _vectors(column: Any, name: str) -> Array:
    column = column.combine_chunks()
    lengths = column.value_lengths().fill_null(0).to_numpy()
    if len(ragged := np.flatnonzero(lengths != lengths[:1])):
        raise ValueError(
            f"row {ragged[0]} (counting from 0) of {name!r} is ragged: it has "
            f"{lengths[ragged[0]]} numbers where the first has {lengths[0]}"
        )
    flat = column.flatten().to_numpy(zero_copy_only=False)
    return np.asarray(flat).reshape(len(lengths), lengths.max(initial=0))


def _tensors(saved: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    """The tensors in nested containers, under dotted names."""
    if isinstance(saved, torch.Tensor):
        yield name, saved.detach()
    elif isinstance(saved, Mapping | list | tuple):
        for key, item in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(item, f"{name}.{key}" if name else str(key))


def _columns(matrix: Any, request: Request) -> Any:
    """The columns that were asked for. A single range of them stays mapped."""
    if matrix.ndim != 2:
        raise ValueError(f"expected a matrix of shape (n, d), got shape {tuple(matrix.shape)}")
    chosen = request.chosen_columns([None] * matrix.shape[1])
    if chosen is None:
        return matrix
    span = slice(chosen[0], chosen[-1] + 1)
    return matrix[:, span if chosen == list(range(span.start, span.stop)) else chosen]
