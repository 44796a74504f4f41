"""`torchsphere test`: read, test, report."""

import argparse
import json
import math
import secrets
from collections.abc import Callable
from typing import Any

import torch

from .._base.advice import Advice, as_flags
from .._base.checks import check_probability
from .._base.seeds import Seeds
from .._base.warning import silence
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.sequences import DISTORTED
from .._diagnosing.explain import explain
from .._diagnosing.explanation import RESCALED, first_bandwidth
from .._diagnosing.isotropy import isotropy
from .._diagnosing.scores import FEWEST_ROWS
from .._diagnosing.whitening import whitening
from .._testing.engine import run_test
from .._testing.options import GaussianHypothesis, Options
from .._testing.results.result import SymmetryResult
from .._testing.symmetry import symmetry_test
from ..plots import plot_report
from .inputs import check_picture_path, read, without_duplicates
from .report import as_json, verdict_in_words

_CLOSER_LOOK_ROWS = 8192
# Scoring n rows costs n d min(n, d). Wide ones that would cost over the first get the second.
_WIDE, _SLOW_SCORES, _SCORES_BUDGET, _FEWEST_SCORED = 1024, 2**33, 2**30, 256
_SWEEP = [2 ** (step / 2) for step in range(-5, 4)]


def run(args: argparse.Namespace, note: Callable[[str], None]) -> int:
    """Check every option before the work starts, and print the result before drawing it."""
    options, gaussian = _test_options(args), _gaussian(args)
    Options.of(gaussian=gaussian, **options)
    check_probability("--alpha", args.alpha)
    if args.explain and args.symmetry not in ("spherical", "elliptical"):
        raise ValueError("--explain splits spherical asymmetry: drop it, or drop --symmetry")
    if args.plot is not None:
        check_picture_path(args.plot)
    remedy = {k: v for k in ("strength", "basis", "drop") if (v := getattr(args, k)) is not None}
    if args.whitening is None and remedy:
        raise ValueError(f"--{next(iter(remedy))} applies to the layer that --whitening FILE saves")
    if not 0 <= remedy.get("strength", 1) <= 1:
        raise ValueError(f"--strength must be from 0 to 1, got {args.strength}")
    if args.whitening is not None and (
        args.whitening.exists() or not args.whitening.parent.is_dir()
    ):
        raise ValueError(f"--whitening {args.whitening}: name a new file in a folder that exists")
    seed = secrets.randbelow(10**9) if args.seed is None else args.seed
    rows, args.tested, _ = read(args.files, args, note)
    in_file = rows.n
    rows = without_duplicates(rows, note) if args.drop_duplicates else rows
    result = run_test(rows, options | {"gaussian": gaussian}, generator=seed, progress=True)

    def show(section: object) -> None:
        if not args.json:
            print(as_flags(section), flush=True)

    show(verdict_in_words(result, args, seed))
    scores = None
    if rows.n_units >= FEWEST_ROWS:
        scored = _thinned(rows, _affordable_scores(rows), "the scores", seed, note)
        scores = isotropy(scored, generator=seed)
        show(f"\n{scores}".replace(DISTORTED, DISTORTED.flags))
    if args.whitening is not None:
        layer = whitening(rows, **remedy).cpu()
        torch.save(layer.state_dict(), args.whitening)
        note(f"saved the state dict of {layer} in {args.whitening}")

    explanation = None
    if args.explain or args.plot:
        rows = _thinned(rows, _CLOSER_LOOK_ROWS, "the explanation and plot", seed, note)
    with silence():  # the test has given all warnings
        if args.explain:
            shared = {name: options[name] for name in ("center", "kernel")}
            explanation = explain(rows, bandwidth=first_bandwidth(result), generator=seed, **shared)
            if rows.kept is not None:  # so that rows are named by their place in the file
                explanation = explanation._among(rows.kept, in_file)
            show(Advice("\n{}", explanation._in_words()))

        if args.json:
            print(json.dumps(as_json(result, scores, explanation, args, seed)))
        if args.plot is not None:
            sweep = _sweep(rows, result, options, seed)
            plot_report(result, explanation, sweep=sweep).savefig(args.plot, dpi=130)
    return 0


def _test_options(args: argparse.Namespace) -> dict[str, Any]:
    center = None if args.center == "origin" else _numbers_or_word(args.center)
    return {
        "statistic": args.statistic,
        "method": args.method,
        "symmetry": args.symmetry,
        "center": center,
        "bandwidth": _numbers_or_word(args.bandwidth),
        "kernel": args.kernel,
        "n_resamples": args.resamples,
        "block_size": args.block_size,
        "stop_after": args.stop_after,
        "compile": args.compile,
    }


def _gaussian(args: argparse.Namespace) -> GaussianHypothesis | None:
    if not args.gaussian:
        if args.std is not None:
            raise ValueError("--std applies to --gaussian")
        return None
    usual = {"statistic": "auto", "symmetry": "spherical", "bandwidth": "multi", "stop_after": None}
    if others := [name for name, value in usual.items() if getattr(args, name) != value]:
        raise ValueError(f"--gaussian takes no --{others[0].replace('_', '-')}")
    try:
        return GaussianHypothesis(None if args.std == "any" else float(args.std or 1))
    except ValueError:
        raise ValueError(f"--std must be a number or 'any', got {args.std!r}") from None


def _numbers_or_word(text: str) -> list[float] | str:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _affordable_scores(rows: Rows) -> int:
    n, d = rows.n, rows.d
    if d <= _WIDE or n * d * min(n, d) <= _SLOW_SCORES:
        return n
    return max(_FEWEST_SCORED, math.isqrt(_SCORES_BUDGET // d))


def _thinned(rows: Rows, most: int, purpose: str, seed: int, note: Callable[[str], None]) -> Rows:
    """At most so many random rows."""
    if rows.n <= most:
        return rows
    note(f"{purpose} use {most:,} random rows")
    return rows.only(permutations(1, rows.n, Seeds.of(seed), rows.device)[:, :most].sort().values)


def _sweep(
    rows: Rows, result: SymmetryResult, options: dict[str, Any], seed: int
) -> SymmetryResult:
    """z-scores around the bandwidth used. They need no resamples."""
    sigmas = [float(result.bandwidth[0]) * factor for factor in _SWEEP]
    if result.symmetry in RESCALED:  # its z-scores are of rows that are not kept
        return result
    options = options | {"statistic": "zeta", "bandwidth": sigmas, "n_resamples": 1}
    return symmetry_test(rows, generator=seed, **options)
