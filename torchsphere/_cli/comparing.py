"""`torchsphere compare`: read, compare, report, and perhaps fail."""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import __version__
from .._base.checks import check_positive
from .._base.text import printable
from .._base.warning import silence
from .._data.rows import Rows
from .._data.sequences import DISTORTED
from .._diagnosing.compare import check_cost, compare, too_few
from .._diagnosing.comparison import COMPARED, Comparison
from .._diagnosing.gate import failures
from .._diagnosing.overlap import Overlap, knn_overlap
from ..plots import plot_comparison
from .inputs import check_picture_path, read, without_duplicates

_FORMAT, _FAILED = 1, 1
_TOLERANCE = 0.02


def run(args: argparse.Namespace, note: Callable[[str], None]) -> int:
    tolerance = _check_flags(args)
    loaded, seen = {}, dict[object, int]()
    for i, path in enumerate(args.files):
        name = path.name if len({p.name for p in args.files}) == len(args.files) else str(path)
        loaded[f"{name} ({i + 1})" if name in loaded else name] = read([path], args, note, seen)
    samples = {name: x.rows for name, x in loaded.items()}
    # The overlap needs the rows aligned, so it comes before any are dropped.
    overlaps = {} if args.min_overlap is None else _overlaps(samples, args.seed)
    if args.drop_duplicates:
        samples = {name: without_duplicates(rows, note) for name, rows in samples.items()}
    comparison = compare(samples, generator=args.seed)

    worse = []
    if args.fail_if_worse:
        worse = failures(comparison, [*samples.values()], tolerance, args.seed)
    changed = [
        f"{name} keeps too few of the neighbours in {comparison.names[0]}: {overlap.value:.4g} is "
        f"below {args.min_overlap:g}."
        for name, overlap in overlaps.items()
        if overlap.value < args.min_overlap
    ]
    limits = [_not_checked(bool(overlaps))] if args.fail_if_worse and not worse else []
    shortage = too_few(comparison.n_groups or comparison.n, args.groups is not None)
    if args.fail_if_worse and shortage:
        limits.append(f"With {shortage}, false alarms can exceed one in 20.")
    if worse:
        limits.append(
            "--fail-if-worse is for exports of one model. It cannot judge a training, which may "
            "make a model better and less isotropic."
        )

    sources = [x.source for x in loaded.values()]
    if args.json:
        report = _as_json(comparison, sources, args.seed) | {"device": str(args.device)}
        if args.fail_if_worse:
            report |= {"worse": worse, "limits": limits}
        if overlaps:
            report["overlap"] = {name: _overlap_as_json(x) for name, x in overlaps.items()}
            report["too_little_overlap"] = changed
        print(json.dumps(report))
    else:
        print(
            str(comparison).replace(DISTORTED, DISTORTED.flags),
            printable(f"Compared: {'; '.join(dict.fromkeys(sources))}."),
            sep="\n",
        )
        for name, overlap in overlaps.items():
            print(f"{printable(name)}: {overlap}")
        for line in (*worse, *changed, *limits):
            print(printable(line))
    if args.plot is not None:
        # matplotlib would take what stands between two dollars for a formula.
        labels = [name.replace("$", r"\$") for name in comparison.names]
        plot_comparison(replace(comparison, names=labels)).savefig(args.plot, dpi=130)
    return _FAILED if worse or changed else 0


def _check_flags(args: argparse.Namespace) -> float:
    """Return the tolerance."""
    if args.tolerance is not None and not args.fail_if_worse:
        raise ValueError("--tolerance applies to --fail-if-worse")
    if args.min_overlap is not None and not 0 <= args.min_overlap <= 1:
        raise ValueError(f"--min-overlap must be from 0 to 1, got {args.min_overlap}")
    if (args.fail_if_worse or args.min_overlap is not None) and len(args.files) < 2:
        flag = "--fail-if-worse" if args.fail_if_worse else "--min-overlap"
        raise ValueError(f"{flag} compares later files with the first: name two or more")
    if args.plot is not None:
        check_picture_path(args.plot)
    tolerance = _TOLERANCE if args.tolerance is None else args.tolerance
    return check_positive("--tolerance", tolerance, zero=True)


def _overlaps(samples: dict[str, Rows], seed: int) -> dict[str, Overlap]:
    with silence():  # `compare` will warn
        check_cost([*samples.values()])
        (_, first), *later = samples.items()
        return {name: knn_overlap(first, rows, generator=seed) for name, rows in later}


def _not_checked(with_overlap: bool) -> str:
    passed = "No file is less isotropic than the first. Not checked: quality at any task"
    if with_overlap:
        return f"{passed}."
    return f"{passed}, or that rows match their inputs, so noise would pass. Add --min-overlap."


def _as_json(comparison: Comparison, sources: list[str], seed: int) -> dict[str, Any]:
    first, *later = comparison.names
    differences = {
        name: {score: comparison.difference(score, name, first) for score in COMPARED}
        for name in later
    }
    report = {"format": _FORMAT, "version": __version__, "seed": seed, **comparison.to_dict()}
    return report | {"n_groups": comparison.n_groups, "tested": sources, "differences": differences}


def _overlap_as_json(overlap: Overlap) -> dict[str, Any]:
    return {name: value for name, value in vars(overlap).items() if not name.startswith("_")}
