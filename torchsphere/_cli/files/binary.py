"""Binary formats of arrays, each read by its own library and without unpickling."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._base.checks import require
from .plain_pickle import NO_PICKLES, StoredArray, load_plain, stored_labels
from .request import Request, listed
from .table import UNNAMED, Matrix, select_columns


def read_npy(path: Path, request: Request) -> Matrix:
    """Mapped, so it may be larger than memory."""
    request.refuse_key()
    try:
        matrix = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError(NO_PICKLES) from None
        raise ValueError(f"truncated, damaged or not a .npy file ({error})") from None
    return select_columns(Matrix(matrix, UNNAMED), request)


def read_npz(path: Path, request: Request) -> Matrix:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if not archive.open(member).read(6).startswith(b"\x93NUMPY") and name == member:
                request.note(f"left out {name!r}: not an array")
            elif (
                request.key in (None, name)
                or name == request.groups
                or f"{request.key}.npy" not in archive.namelist()
            ):
                try:
                    arrays[name] = np.lib.format.read_array(archive.open(member))
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    request.note(f"left out {name!r}: {NO_PICKLES}")
    return select_columns(_only_matrix(arrays, request), request)


def read_torch(path: Path, request: Request) -> Matrix:
    saved = load_plain(path)
    return select_columns(_only_matrix(dict(_tensors(saved, "", request.groups)), request), request)


def read_safetensors(path: Path, request: Request) -> Matrix:
    tensors = require("safetensors.torch", "safetensors").load_file(path)
    return select_columns(_only_matrix(tensors, request), request)


def _only_matrix(arrays: Mapping[str, Any], request: Request) -> Matrix:
    """The array that `--key` names, or else the only matrix of numbers."""
    groups = arrays.get(request.groups) if request.groups else None
    arrays = {name: array for name, array in arrays.items() if name != request.groups}
    described = {name: f"{name!r} {tuple(array.shape)}" for name, array in arrays.items()}
    held, used = listed(list(described.values())) or "no arrays", request.key
    if used is None:
        matrices = [name for name, array in arrays.items() if _is_matrix(array)]
        if len(matrices) != 1 and len(arrays) != 1:
            problem = "choose a matrix with --key" if matrices else "found no matrix of numbers"
            raise ValueError(f"{problem}: the file holds {held}")
        used = (matrices or list(arrays))[0]
        if others := [text for name, text in described.items() if name != used]:
            request.note(f"using {described[used]}, the only matrix; left out {listed(others)}")
    elif used not in arrays:
        raise ValueError(f"there is no array {used!r}: the file holds {held}")
    return Matrix(arrays[used], f"the array {used!r}" if used else UNNAMED, groups=groups)


def _is_matrix(array: Any) -> bool:
    numeric = getattr(array.dtype, "kind", "f") in "fiub"
    return numeric and len(array.shape) == 2 and array.shape[1] > 1


def _tensors(saved: Any, name: str, labels: str | None) -> Iterator[tuple[str, Any]]:
    """The tensors and arrays in nested containers, under dotted names, and any `labels`."""
    if name == labels:
        yield name, stored_labels(saved)
    elif isinstance(saved, torch.Tensor):
        yield name, saved.detach()
    elif isinstance(saved, StoredArray) and saved.values is not None:
        yield name, saved.values
    elif isinstance(saved, Mapping | list | tuple):
        for key, item in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(item, f"{name}.{key}" if name else str(key), labels)
