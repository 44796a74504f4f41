"""The level and the power of the tests that fit a center or a shape.

Any number of resamples gives the same level, so these use 19.
"""

import multiprocessing
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.measure import header, row
from examples.reproduce.laws import Point, sampler

LAWS = ("Gaussian", "Cauchy", "unit norm", "two rings")
ELLIPTICAL = {"symmetry": "elliptical", "center": "median"}
CASES: list[tuple[int, int, dict[str, Any]]] = [
    *((n, d, {"center": "median"}) for n, d in ((100, 2), (120, 48), (30, 100))),
    (30, 100, {"center": "mean"}),
    *((n, d, {"center": "median", "block_size": 50}) for n, d in ((100, 2), (320, 32))),
    *((n, d, ELLIPTICAL) for n, d in ((100, 2), (24, 8), (104, 48))),
]


def spherical(law: str, *shape: int) -> Tensor:
    x, each = torch.randn(shape), (*shape[:-1], 1)
    if law == "two rings":
        inner = torch.where(torch.rand(each) < 0.5, 2, 10)
        return normalize(x, dim=-1) * (inner**2 + torch.rand(each) * (2 * inner + 1)).sqrt()
    return {"Gaussian": x, "Cauchy": x / torch.randn(each), "unit norm": normalize(x, dim=-1)}[law]


def level(law: str, n: int, d: int, options: dict[str, Any]) -> str:
    torch.set_num_threads(1)
    torch.manual_seed(LAWS.index(law))
    result = ts.symmetry_test(spherical(law, 2000, n, d) + 3, n_resamples=19, **options)
    return f"{(result.pvalue <= 0.05).double().mean():.3f}"


def main() -> None:
    header("rows", "options", *LAWS)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for n, d, options in CASES:
            rates = pool.starmap(level, [(law, n, d, options) for law in LAWS])
            row(f"{n}×{d}", ", ".join(f"`{k}={v!r}`" for k, v in options.items()), *rates)

    header("power at n = 200", "`center='median'`", "`center='differences'`")
    laws = {
        "Example 6a": sampler(Point("6a", "spatial median", 200, 2, 0)),
        "skewed, d = 4": lambda n, generator: torch.empty(n, 4).exponential_(generator=generator),
    }
    for name, law in laws.items():
        found = [
            ts.power(law, 200, repetitions=200, center=center, n_resamples=99, generator=0).rate
            for center in ("median", "differences")
        ]
        row(name, *(f"{rate:.2f}" for rate in found))


if __name__ == "__main__":
    main()
