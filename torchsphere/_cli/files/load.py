"""From paths to rows."""

import contextlib
import functools
import gzip
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.warning import warn
from ..._data.rows import Rows
from . import arrow, binary
from .folders import JSON, format_of, shards_of
from .json_records import parse_json
from .labels import as_text, read_labels
from .request import Request, listed
from .table import Matrix, NoDataError, ends_in_totals
from .text import parse_text

_MAX_TEXT_BYTES = 2**31


def _read_text(path: Path, request: Request) -> Matrix:
    too_large = ValueError(
        f"text files have a limit of {_MAX_TEXT_BYTES >> 30} GiB: save the rows as .npy, which is "
        "read in blocks"
    )
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise too_large
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        data = file.read(path.stat().st_size + 1)
        while len(data) <= _MAX_TEXT_BYTES and (more := file.read(len(data))):  # gzip, or a pipe
            data += more
    if len(data) > _MAX_TEXT_BYTES:
        raise too_large

    parse = parse_json if format_of(path) in JSON else parse_text
    try:
        return parse(data, request)
    except NoDataError:  # then vectors that looked like labels are all that the table has
        return parse(data, replace(request, vectors_only=True))


_READERS: dict[str, Callable[[Path, Request], Matrix]] = {
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".pt": binary.read_torch,
    ".ckpt": binary.read_torch,
    ".pth": binary.read_torch,
    ".safetensors": binary.read_safetensors,
    ".parquet": arrow.read_parquet,
    ".pq": arrow.read_parquet,
    ".arrow": arrow.read_arrow,
    ".feather": arrow.read_arrow,
}


class Loaded(NamedTuple):
    """The rows, in words which part of the files they are, and any column of labels."""

    rows: Rows
    source: str
    groups: list[Any] | None = None


def load(paths: Sequence[Path], request: Request) -> Loaded:
    """The rows of all files as one data set. A folder stands for the data files in it."""
    width_of = functools.cache(functools.partial(_width, request))
    files = [file for path in paths for file in shards_of(path, request, width_of)]
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError("a file is listed twice, and its rows would be duplicates")
    shards = {file: _read(file, request) for file in files}
    filled = {file: shard for file, shard in shards.items() if any(shard.values.shape)} or shards
    for file, shard in filled.items():
        if (shard.names or file.suffix.lower() not in _READERS) and ends_in_totals(shard.values):
            warn(
                f"{file}: the last row is the sum of the others, and is tested as a sample. If it "
                "is a row of totals, remove it"
            )
    first = next((file for file, shard in filled.items() if shard.names), next(iter(filled)))
    matrices = [_matched(file, shard, first, filled[first]) for file, shard in filled.items()]
    sources = {shard.source: None for shard in filled.values() if not shard.names}
    source = filled[first].source if filled[first].names else listed([*sources], 3)
    groups = None
    if request.groups is not None:
        groups = [
            label for file, shard in filled.items() for label in _labels(file, shard, request)
        ]
    return Loaded(Rows.stacked(matrices, [str(file) for file in filled]), source, groups)


def load_labels(path: Path) -> list[object]:
    """Those in a file of their own."""
    with _blaming(path):
        return as_text(read_labels(path))


def _labels(file: Path, shard: Matrix, request: Request) -> list[object]:
    with _blaming(file):
        labels = [] if shard.groups is None else as_text(shard.groups)
    if len(labels) != len(shard.values):
        raise ValueError(
            f"--groups: {request.groups!r} is no file, and {file} has no such column with a label "
            "for each row: name one that it has, or a file with one label on each line"
        )
    return labels


def _width(request: Request, path: Path) -> int:
    """The number of columns in a file, or 0 if it holds no rows to test."""
    try:
        n, d = _read(path, replace(request, note=lambda _: None)).values.shape
    except ValueError:
        return 0
    return int(d) if min(n, d) > 1 else 0


def _matched(file: Path, shard: Matrix, first: Path, model: Matrix) -> Any:
    """The shard's columns in the first one's order. With no name in common, by position."""
    values, shard_names, names = shard.values, shard.names or [], model.names or []
    if sorted(shard_names) != sorted(names):
        shard_names, names = (
            [name.casefold() for name in spelled] for spelled in (shard_names, names)
        )
    if shard_names != names and set(shard_names) & set(names):
        if sorted(shard_names) != sorted(names) or len(set(shard_names)) < len(shard_names):
            odd = [repr(name) for name in sorted(set(shard_names) ^ set(names))] or [
                "their repeated names"
            ]
            raise ValueError(
                f"the columns of {file} and {first} differ in {listed(odd, 6)}: shards are matched "
                "by name, so rename them, or choose shared ones with --columns"
            )
        place = {name: i for i, name in enumerate(shard_names)}
        values = values[:, [place[name] for name in names]]
    if values.shape[1] != model.values.shape[1]:
        raise ValueError(
            f"{file} has {values.shape[1]} columns, but {first} has {model.values.shape[1]}"
        )
    return values


def _read(path: Path, request: Request) -> Matrix:
    reader = _READERS.get(path.suffix.lower(), _read_text)
    with _blaming(path):
        path.stat()
        if reader is not _read_text and (request.header, request.decimal) != (None, None):
            raise ValueError("--header and --decimal apply to text files only")
        matrix = reader(path, replace(request, note=lambda text: request.note(f"{path}: {text}")))
        if request.transpose and not matrix.transposed:
            return Matrix(matrix.values.T, f"{matrix.source}, transposed")
        return matrix


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading a file becomes a `ValueError` that names it."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ImportError, MemoryError) as error:
        raise ValueError(f"{path}: {error or 'too large for memory: save it as .npy'}") from None
    except Exception as error:
        # Each library has errors of its own for a file that it cannot make sense of.
        ours = type(error) in (ValueError, NoDataError)
        cause = error if ours else f"truncated, damaged or not a {path.suffix} file ({error})"
        raise ValueError(f"{path}: {cause}") from None
