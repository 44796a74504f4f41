"""From paths to rows."""

import gzip
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core.data.rows import Rows
from . import binary
from .request import Request, listed
from .text import parse_text

_MAX_TEXT_BYTES = 2**31


def _read_text(path: Path, request: Request) -> Any:
    too_large = ValueError(
        f"text files have a limit of {_MAX_TEXT_BYTES >> 30} GiB: save the rows as .npy, which is "
        "read in blocks"
    )
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise too_large
    data = bytearray()
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        while chunk := file.read(2**24):
            data += chunk
            if len(data) > _MAX_TEXT_BYTES:
                raise too_large
    return parse_text(bytes(data), request)


_READERS: dict[str, Callable[[Path, Request], Any]] = {
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".pt": binary.read_torch,
    ".pth": binary.read_torch,
    ".safetensors": binary.read_safetensors,
    ".parquet": binary.read_parquet,
    ".pq": binary.read_parquet,
}
_TEXT = (".csv", ".tsv", ".txt", ".vec", ".data", ".dat", ".gz")


def load(paths: Sequence[Path], request: Request) -> Rows:
    """The rows of all files as one data set. A folder stands for the data files in it."""
    files = [file for path in paths for file in _expand(path, request)]
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError("a file is listed twice, and its rows would be duplicates")
    matrices = [_read(file, request) for file in files]
    for file, matrix in zip(files, matrices, strict=True):
        if matrix.shape[1] != matrices[0].shape[1]:
            raise ValueError(
                f"{file} has {matrix.shape[1]} columns, but {files[0]} has {matrices[0].shape[1]}"
            )
    return Rows.stacked(matrices, [str(file) for file in files])


def _expand(path: Path, request: Request) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = sorted(path.iterdir(), key=_numeric_order)
    files = [e for e in entries if e.suffix.lower() in (*_READERS, *_TEXT) and e.is_file()]
    if not files:
        raise ValueError(f"{path}: the folder holds no data files")
    if len(kinds := sorted({file.suffix.lower() for file in files})) > 1:
        raise ValueError(f"{path}: the folder mixes {listed(kinds)} files, so name the shards")
    if others := [entry.name for entry in entries if entry not in files]:
        request.note(f"{path}: left out {listed(others)}")
    return files


def _numeric_order(path: Path) -> str:
    """So that shard 10 comes after shard 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _read(path: Path, request: Request) -> Any:
    reader = _READERS.get(path.suffix.lower(), _read_text)
    try:
        path.stat()
        if reader is not _read_text and (request.header, request.decimal) != (None, None):
            raise ValueError("--header and --decimal apply to text files only")
        return reader(path, replace(request, note=lambda text: request.note(f"{path}: {text}")))
    except (FileNotFoundError, PermissionError) as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ImportError, MemoryError) as error:
        raise ValueError(f"{path}: {error or 'too large for memory: save it as .npy'}") from None
    except Exception as error:
        # Each library has errors of its own for a file that it cannot make sense of.
        ours = type(error) is ValueError
        cause = error if ours else f"truncated, damaged or not a {path.suffix} file ({error})"
        raise ValueError(f"{path}: {cause}") from None
