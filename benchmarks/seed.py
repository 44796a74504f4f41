"""How often two seeds give different verdicts on the same data, by each method."""

import warnings
from typing import Any

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.groups import series
from benchmarks.measure import header, row, run_parts

METHODS: dict[str, dict[str, Any]] = {
    "swap": {},
    "rotation": {"method": "rotation", "stop_after": 50},  # which changes no verdict
}


def stretched(x: Tensor, by: float) -> Tensor:
    x[..., 0] *= by
    return x


def disagreement() -> None:
    tracks, labels = series(200, 10, 30, 2, 0.8)
    header("data", "sets", *(f"{name}: {x}" for name in METHODS for x in ("power", "disagree")))
    for name, x, groups in (
        ("50×3, stretched by 1.5", stretched(torch.randn(1000, 50, 3), 1.5), None),
        ("500×16, stretched by 1.2", stretched(torch.randn(150, 500, 16), 1.2), None),
        ("10 tracks in the plane, stretched by 1.45", stretched(tracks, 1.45), labels),
    ):
        cells = []
        for options in METHODS.values():
            tests = (ts.symmetry_test(x, groups=groups, generator=i, **options) for i in (0, 1))
            a, b = ((test.pvalue <= 0.05).double() for test in tests)
            cells += [f"{(a + b).mean() / 2:.2f}", f"{(a - b).abs().mean():.1%}"]
        row(name, len(x), *cells)


def level() -> None:
    methods = METHODS | {"rotation": {"method": "rotation", "stop_after": 10}}
    header("1,000 sets of 20 series of 10, d = 16", *METHODS)
    for name, memory in (("invariant", [0.9] * 16), ("3 slow coordinates", [0.99] * 3 + [0] * 13)):
        x, labels = series(1000, 20, 10, 16, memory)
        tests = (
            ts.symmetry_test(x, groups=labels, n_resamples=199, **options)
            for options in methods.values()
        )
        row(name, *(f"{(test.pvalue <= 0.05).double().mean():.3f}" for test in tests))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=ts.SymmetryWarning)
    run_parts(__doc__, disagreement, level)
