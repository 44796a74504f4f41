"""Which files of a folder are the shards."""

import json
import re
from collections.abc import Callable
from pathlib import Path

from .request import Request, listed

Width = Callable[[Path], int]  # the number of columns that a file has, or 0 if it holds no rows

JSON = (".json", ".jsonl", ".ndjson")
# A folder's data are its files of the first of these kinds that it has. Later ones are metadata.
_KINDS = (
    (
        *(".npy", ".npz", ".pt", ".pth", ".safetensors", ".parquet", ".pq"),
        *(".csv", ".tsv", ".txt", ".vec", ".data", ".dat", ".gz"),
    ),
    (".emb",),
    (".jsonl", ".ndjson"),
    (".arrow", ".feather"),
)
_CHECKPOINT = re.compile(
    r"\.ckpt$|(model|checkpoint|ckpt|weights|optimizer|best|last|epoch).*\.(pth?|safetensors)$",
    re.I,
)
_SETTINGS = re.compile(r"(config|args|params|meta(data)?|info|metrics|state)\.json$", re.I)
_MANIFEST = re.compile(r"(manifest|readme)\.", re.I)


def format_of(path: Path) -> str:
    """The extension, or the one before .gz if that is JSON's."""
    inner = Path(path.name.lower().removesuffix(".gz")).suffix
    return inner if inner in JSON else path.suffix.lower()


def shards_of(path: Path, request: Request, width_of: Width) -> list[Path]:
    """A file itself, or the data files of a folder. Whatever else is there gets a note."""
    if not path.is_dir():
        return [path]
    files = _saved_dataset(path) or _data_files(path, width_of)
    folders = {folder for file in files for folder in file.parents if folder.is_relative_to(path)}
    entries = {entry for folder in folders for entry in folder.iterdir()} - folders - set(files)
    names = sorted(str(entry.relative_to(path)) + "/" * entry.is_dir() for entry in entries)
    if names:
        request.note(f"{path}: left out {listed(names)}")
    if partitions := [name for name in names if "=" in name and name.endswith("/")]:
        request.note(
            f"{path}: its own files come first, so to read {listed(partitions, 3)} too, name "
            "the files and the partitions one by one"
        )
    return files


def _data_files(folder: Path, width_of: Width) -> list[Path]:
    files, partitioned = _own(folder), _partitioned(folder, width_of)
    if partitioned and not any(map(width_of, files)):  # its own are settings or a manifest
        files = partitioned
    if all(_MANIFEST.match(file.name) and not width_of(file) for file in files):
        files = _last_resort(folder, width_of) or files
    if not files:
        raise ValueError(f"{folder}: the folder holds no data files")
    if len(set(map(format_of, files))) > 1:
        files = [file for file in files if not _CHECKPOINT.search(file.name)] or files
    if len(kinds := sorted(set(map(format_of, files)))) > 1:
        raise ValueError(f"{folder}: the folder mixes {listed(kinds)} files, so name the shards")
    return files


def _saved_dataset(folder: Path) -> list[Path]:
    """What `save_to_disk` of Hugging Face's datasets wrote, without the caches beside it."""
    if (folder / "dataset_dict.json").is_file():
        splits = [str(entry) for entry in _entries(folder) if (entry / "state.json").is_file()]
        if len(splits) != 1:
            raise ValueError(f"{folder} holds several splits: name one of {listed(splits)}")
        folder = Path(splits[0])
    try:
        state = json.loads((folder / "state.json").read_bytes())
        return [folder / shard["filename"] for shard in state["_data_files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _own(folder: Path) -> list[Path]:
    files = _files(folder)
    return next(filter(None, ([f for f in files if format_of(f) in kind] for kind in _KINDS)), [])


def _partitioned(folder: Path, width_of: Width) -> list[Path]:
    """The files in partitions such as `lang=en`, or in bare ones such as `2024/01`."""
    inner = [entry for entry in _entries(folder) if entry.is_dir() and entry.name[0] != "_"]
    if any(file.name[0] != "_" for file in _files(folder)):
        inner = [entry for entry in inner if "=" in entry.name]
    files = []
    for part in inner:
        files += _own(part) + _partitioned(part, width_of) or _last_resort(part, width_of)
    usual = [file for file in files if format_of(file) not in (".json", ".ckpt")]
    return usual or ([] if any(map(width_of, _last_resort(folder, width_of))) else files)


def _last_resort(folder: Path, width_of: Width) -> list[Path]:
    """JSON, which is more often settings, or else checkpoints."""
    files = _files(folder)
    documents = [file for file in files if format_of(file) == ".json"]
    checkpoints = [file for file in files if format_of(file) == ".ckpt"]
    data = [file for file in documents if not _SETTINGS.search(file.name)]
    if not data or (checkpoints and not any(map(width_of, data))):
        return checkpoints or documents
    # A name such as real_estate.json proves nothing: rows like the others' make it a shard.
    return [f for f in documents if f in data or (width_of(f) and width_of(f) == width_of(data[0]))]


def _files(folder: Path) -> list[Path]:
    return [entry for entry in _entries(folder) if entry.is_file()]


def _entries(folder: Path) -> list[Path]:
    """Those that are not hidden, with shard 10 after shard 9."""
    shown = (entry for entry in folder.iterdir() if not entry.name.startswith("."))
    return sorted(shown, key=lambda e: re.sub(r"\d+", lambda digits: digits[0].zfill(20), e.name))
