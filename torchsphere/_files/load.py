"""From paths to rows."""

import gzip
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core.data.rows import Rows
from . import binary
from .dialect import decode
from .json_records import parse_json
from .parquet import read_parquet
from .request import Request, listed
from .table import Matrix
from .text import parse_text

_MAX_TEXT_BYTES = 2**31


def _read_text(path: Path, request: Request) -> Matrix:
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
    if _format(path) in _JSON:
        return parse_json(decode(data), request)
    return parse_text(data, request)


def _format(path: Path) -> str:
    """The extension, or the one before .gz if that is JSON's."""
    inner = Path(path.name.lower().removesuffix(".gz")).suffix
    return inner if inner in _JSON else path.suffix.lower()


_READERS: dict[str, Callable[[Path, Request], Matrix]] = {
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".pt": binary.read_torch,
    ".ckpt": binary.read_torch,
    ".pth": binary.read_torch,
    ".safetensors": binary.read_safetensors,
    ".parquet": read_parquet,
    ".pq": read_parquet,
}
_TEXT = (".csv", ".tsv", ".txt", ".vec", ".data", ".emb", ".dat", ".gz")
_JSON = (".json", ".jsonl", ".ndjson")


def load(paths: Sequence[Path], request: Request) -> Rows:
    """The rows of all files as one data set. A folder stands for the data files in it."""
    files = [file for path in paths for file in _expand(path, request)]
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError("a file is listed twice, and its rows would be duplicates")
    shards = {file: _read(file, request) for file in files}
    filled = {file: shard for file, shard in shards.items() if any(shard.values.shape)} or shards
    first = next((file for file, shard in filled.items() if shard.names), next(iter(filled)))
    matrices = [_matched(file, shard, first, filled[first]) for file, shard in filled.items()]
    return Rows.stacked(matrices, [str(file) for file in filled])


def _matched(file: Path, shard: Matrix, first: Path, model: Matrix) -> Any:
    """The shard's columns in the first one's order. Those without names go by position."""
    values, own, names = shard.values, shard.names, model.names
    if own and names and own != names:
        if sorted(own) != sorted(names) or len(set(own)) < len(own):
            odd = [repr(name) for name in sorted(set(own) ^ set(names))] or ["their repeated names"]
            raise ValueError(
                f"the columns of {file} and {first} differ in {listed(odd, 6)}: shards are matched "
                "by name, so rename them, or choose shared ones with --columns"
            )
        place = {name: i for i, name in enumerate(own)}
        values = values[:, [place[name] for name in names]]
    if values.shape[1] != model.values.shape[1]:
        raise ValueError(
            f"{file} has {values.shape[1]} columns, but {first} has {model.values.shape[1]}"
        )
    return values


def _expand(path: Path, request: Request) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = list(_entries(path))
    shown = [e for e in entries if e.is_file() and not e.name.startswith(".")]
    # JSON beside files of another format is their metadata.
    files = [e for e in shown if _format(e) in (*_READERS, *_TEXT)]
    for formats in (_JSON[1:], _JSON):
        files = files or [e for e in shown if _format(e) in formats]
    if not files:
        raise ValueError(f"{path}: the folder holds no data files")
    if len(kinds := sorted(set(map(_format, files)))) > 1:
        raise ValueError(f"{path}: the folder mixes {listed(kinds)} files, so name the shards")
    if others := sorted({entry.name for entry in set(entries).difference(files)}):
        request.note(f"{path}: left out {listed(others)}")
    return files


def _entries(folder: Path) -> Iterator[Path]:
    """What a folder holds, with its partitions, such as `lang=en`, opened."""
    entries = sorted(folder.iterdir(), key=_numeric_order)
    only_folders = all(entry.is_dir() or entry.name[0] in "._" for entry in entries)
    for entry in entries:
        # Partitions may also be bare values, as 2024/01 is.
        if entry.is_dir() and ("=" in entry.name or (only_folders and entry.name[0] not in "._")):
            yield from _entries(entry)
        else:
            yield entry


def _numeric_order(path: Path) -> str:
    """So that shard 10 comes after shard 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _read(path: Path, request: Request) -> Matrix:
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
