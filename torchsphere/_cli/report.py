"""A result as words or as JSON."""

import argparse
import math
from typing import Any

from .. import __version__
from .._base.advice import Advice
from .._base.text import printable
from .._diagnosing.evidence import CAUSES
from .._diagnosing.explanation import Explanation
from .._diagnosing.isotropy import Isotropy
from .._diagnosing.scores import SCORES
from .._testing.results.result import SymmetryResult

_FORMAT = 1
_AXES_SHOWN, _ROWS_SHOWN = 3, 10
_ABOUT = {
    "origin": "the origin",
    "differences": "any center",
    "median": "the spatial median",
    "mean": "the mean",
}


def verdict_in_words(result: SymmetryResult, args: argparse.Namespace, seed: int) -> str:
    claim = f"{result.symmetry} symmetry about {_ABOUT.get(args.center, 'the given center')}"
    if args.gaussian:
        claim = result._hypothesis + " about the given center" * (args.center != "origin")
    if result.pvalue <= args.alpha:
        verdict = f"{claim} is rejected at alpha {args.alpha:g}."
        if args.center == "origin" and result.symmetry in ("spherical", "elliptical"):
            center = "differences" if result.n_groups else "median"
            verdict += f"\nIf the center may lie elsewhere, test with --center {center}."
        elif args.center == "origin" and result.symmetry not in ("central", "angular", "gaussian"):
            verdict += "\nIf the center may lie elsewhere, test with --center differences."
    else:
        verdict = f"{claim} is not rejected at alpha {args.alpha:g}."
        verdict += "\nThat does not prove it: more rows could reveal a small asymmetry."
    tested = printable(args.tested)
    return Advice(
        "{}\n  tested: {}\n  seed {}\n\nVerdict: {}", result._in_words(), tested, seed, verdict
    )


def as_json(
    result: SymmetryResult,
    scores: Isotropy | None,
    explanation: Explanation | None,
    args: argparse.Namespace,
    seed: int,
) -> dict[str, Any]:
    """Later formats may add keys, and keep these."""
    low, high = result.confidence_interval(1 - args.alpha)
    report: dict[str, Any] = {
        "format": _FORMAT,
        "version": __version__,
        "tested": args.tested,
        "n": result.n,
        "d": result.d,
        "n_groups": result.n_groups,
        "method": result.method,
        "symmetry": result.symmetry,
        "center": args.center,
        "kernel": args.kernel,
        "block_size": args.block_size,
        "seed": seed,
        "device": str(args.device),
        "n_resamples": int(result.n_resamples),
        "n_tested": result.n_tested,
        "first_look": result.first_look,
        "rests_on": result.rests_on,
        "rank": result.rank,
        "exact": result.exact,
        "alpha": args.alpha,
        "reject": bool(result.pvalue <= args.alpha),
        "pvalue": float(result.pvalue),
        "statistic": float(result.statistic),
        "critical_value": float(result.critical_value(args.alpha)),
        "parts": {name: float(zscore) for name, zscore in result.parts.items()},
        "ceiling": result._ceiling if result._ceiling < math.inf else None,
        "causes": [name for name, clear in result.causes(args.alpha).items() if clear],
        "bandwidth": result.bandwidth.tolist(),
        "zeta": result.zeta.tolist(),
        "zscore": result.zscore.tolist(),
        "standard_error": result.standard_error.tolist(),
        "confidence_interval": list(zip(low.tolist(), high.tolist(), strict=True)),
    }
    if result.fitted_std is not None and result.radial_variation is not None:
        report["std"] = None if args.std == "any" else float(args.std or 1)
        report["fitted_std"] = float(result.fitted_std)
        report["radial_variation"] = float(result.radial_variation)
    if scores is not None:
        report["isotropy"] = _scores(scores) | {
            "spherical": _scores(scores.spherical),
            "n": scores.n,
        }
    if scores is not None and scores.without_long_rows is not None:
        others = _scores(scores.without_long_rows)
        report["isotropy"] |= {"long_rows": scores.long_rows, "without_long_rows": others}
    if explanation is not None:
        top = explanation.row_scores.topk(min(_ROWS_SHOWN, result.n))
        report["explanation"] = {
            "zeta": float(explanation.zeta),
            "parts": dict(zip(CAUSES, explanation.parts.tolist(), strict=True)),
            "noise": dict(zip(CAUSES, explanation.noise.tolist(), strict=True)),
            "offset_direction": explanation.offset_direction.tolist(),
            "axes": explanation.axes[:_AXES_SHOWN].tolist(),
            "axis_spread": explanation.axis_spread[:_AXES_SHOWN].tolist(),
            "rogue": explanation.rogue.nonzero()[:, 0].tolist(),
            "dead": explanation.dead.nonzero()[:, 0].tolist(),
            "findings": explanation._findings(),
            "top_rows": top.indices.tolist(),
            "top_row_scores": top.values.tolist(),
        }
    return report


def _scores(scores: Isotropy | None) -> dict[str, float]:
    return {name: float(getattr(scores, name)) for name in SCORES}
