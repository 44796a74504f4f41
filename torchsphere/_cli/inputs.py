"""What the commands do alike before their work: read the files, and check where a plot goes."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from .._base.checks import require
from .._base.limits import check_shape
from .._data.groups import labelled
from .._data.rows import Rows
from .._data.survey import survey
from .files.dialect import is_missing
from .files.load import Loaded, load, load_labels
from .files.request import Request


def check_picture_path(path: Path) -> None:
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix.lower()[1:] not in formats:
        raise ValueError(f"--plot {path}: end the name in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}")


def read(
    paths: Sequence[Path],
    args: argparse.Namespace,
    note: Callable[[str], None],
    seen: dict[object, int] | None = None,
) -> Loaded:
    """Notes wait until the files are read, so that a bad file gets one line only."""
    notes: list[str] = []
    decimal = {"point": ".", "comma": ","}.get(args.decimal)
    request = Request(notes.append, args.key, args.columns, args.header, decimal, args.transpose)
    own_file = args.groups is not None and Path(args.groups).is_file()
    rows, source, groups = load(paths, replace(request, groups=None if own_file else args.groups))
    check_shape(rows.shape, name=rows.names[0])
    groups = load_labels(Path(args.groups)) if own_file else groups
    try:
        rows = labelled(rows, groups, seen=seen)
    except ValueError as error:
        cause = str(error).partition(". A batch")[0]
        raise ValueError(f"--groups {args.groups}, for {rows.names[0]}: {cause}") from None
    if groups is not None:
        notes += (f"--groups {args.groups}: {doubt}" for doubt in _doubts(groups))
    for message in dict.fromkeys(notes):
        note(message)
    return Loaded(replace(rows, dtype=getattr(torch, args.dtype)).to(args.device), source)


def _doubts(labels: list[object]) -> Iterator[str]:
    if len(distinct := dict.fromkeys(labels)) == len(labels):
        yield (
            f"every row is its own group, as if there were no labels. The first is {labels[0]!r}: "
            "if that is or holds a row's number, name the labels alone"
        )
    if unknown := [x for x in distinct if isinstance(x, str) and is_missing(x)]:
        yield f"{unknown[0]!r} counts as a label. If it means that one is missing, remove its rows"


def without_duplicates(rows: Rows, note: Callable[[str], None]) -> Rows:
    surveyed = survey(rows.unlabelled())
    note(f"left out {surveyed.copies[0]:,} duplicate rows of {rows.n:,}")
    return rows.only((~surveyed.copy[0]).nonzero().T if surveyed.copies[0] else None)
