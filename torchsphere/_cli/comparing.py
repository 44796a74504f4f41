"""`torchsphere compare`: read, compare, report, and perhaps fail."""

import argparse
import json
from collections.abc import Callable, Iterator

from .. import __version__
from .._core.base.checks import check_positive
from .._core.diagnosis.comparison import COMPARED, Comparison
from .._diagnosing.compare import compare
from ..plots import plot_comparison
from .inputs import check_picture_path, read

_FORMAT, _WORSE = 1, 1
_FALSE_ALARMS, _TOLERANCE = 0.05, 0.02


def run(args: argparse.Namespace, note: Callable[[str], None]) -> int:
    if args.tolerance is not None and not args.fail_if_worse:
        raise ValueError("--tolerance applies to --fail-if-worse")
    tolerance = _TOLERANCE if args.tolerance is None else args.tolerance
    check_positive("--tolerance", tolerance, zero=True)
    if args.fail_if_worse and len(args.files) < 2:
        raise ValueError("--fail-if-worse compares later files with the first: name two or more")
    if args.plot is not None:
        check_picture_path(args.plot)
    loaded = {}
    for i, path in enumerate(args.files):
        name = path.name if len({p.name for p in args.files}) == len(args.files) else str(path)
        loaded[f"{name} ({i + 1})" if name in loaded else name] = read([path], args, note)
    comparison = compare({name: rows for name, (rows, _) in loaded.items()}, generator=args.seed)
    worse = list(_worse(comparison, tolerance)) if args.fail_if_worse else []

    if args.json:
        first, *later = comparison.names
        differences = {
            name: {score: comparison.difference(score, name, first) for score in COMPARED}
            for name in later
        }
        report = {
            "format": _FORMAT,
            "version": __version__,
            "seed": args.seed,
            **comparison.to_dict(),
        }
        report |= {"tested": [source for _, source in loaded.values()], "differences": differences}
        print(json.dumps(report | ({"worse": worse} if args.fail_if_worse else {})))
    else:
        sources = dict.fromkeys(source for _, source in loaded.values())
        print(comparison, f"Compared: {'; '.join(sources)}.", *worse, sep="\n")
    if args.plot is not None:
        plot_comparison(comparison).savefig(args.plot, dpi=130)
    return _WORSE if worse else 0


def _worse(comparison: Comparison, tolerance: float) -> Iterator[str]:
    """In words, each way in which a later sample is clearly less isotropic than the first.

    All the checks together raise a false alarm with a chance of at most `_FALSE_ALARMS`.
    """
    checks = 3 * (len(comparison.names) - 1)
    level, rounding = 1 - 2 * _FALSE_ALARMS / checks, 1e-6
    for i, name in enumerate(comparison.names[1:], 1):
        ways = [
            s
            for s in ("zeta", "mean_cosine")
            if comparison._contrast(s, i, 0, level)[1] > tolerance + rounding
        ]
        share = (1 - tolerance - rounding) * comparison.d[i] / comparison.d[0]
        if comparison._contrast("effective_dimension", i, 0, level, share)[2] < 0:
            ways.append("effective_dimension")
        for score in ways:
            later, first = (f"{float(comparison.scores[score][k]):.3g}" for k in (i, 0))
            if score == "effective_dimension":
                later, first = f"{later} of {comparison.d[i]}", f"{first} of {comparison.d[0]}"
            how = f"{COMPARED[score]} {later} against {first}"
            yield f"{name} is less isotropic than {comparison.names[0]}: {how}."
