"""What each special route gains: a test with its threshold as it is, and with the route off."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import header, row, run_parts, seconds
from torchsphere._testing.routes import thresholds

SETS = 1000


class Case(NamedTuple):
    """`off` is the threshold's value without the route."""

    threshold: str
    off: float
    shape: tuple[int, ...]
    options: dict[str, Any]


ROTATION, SHAPE = {"method": "rotation"}, {"symmetry": "elliptical", "center": "median"}
TIMED = [
    Case("POOL_MOST", 0, (16, 1024), ROTATION),
    Case("POOL_MOST", 0, (100, 1024), ROTATION),
    Case("LOOK_DIMENSIONS", 10**6, (4000, 384), SHAPE),
    Case("LOOK_SAVES", 10**9, (24000, 64), {}),
]
POWERED: list[
    tuple[Case, Callable[[Tensor], Tensor]]
] = [  # each with what happens to one coordinate
    (Case("MOST_WIDE", 96, (200, 128), {}), lambda x: 1.75 * x),
    (Case("MOST_WIDE", 96, (200, 256), {}), lambda x: 2.05 * x),
    (Case("MOST_WEIGHTED", 0, (200, 8), {}), lambda x: (x * x - 1) / 2**0.5),
]


def pvalue(case: Case, x: Tensor, on: bool) -> Tensor:
    value = getattr(thresholds, case.threshold) if on else case.off
    with mock.patch.object(thresholds, case.threshold, value):
        return ts.symmetry_test(x, **case.options, generator=0).pvalue


def time() -> None:
    """On clusters, which every test rejects."""
    header("threshold", "shape", "ms", "times as long without the route")
    for case in TIMED:
        x = (
            torch.randn(case.shape)
            + 3 * torch.randn(50, case.shape[-1])[torch.randint(50, case.shape[:-1])]
        )
        found = seconds(
            {str(on): functools.partial(pvalue, case, x, on) for on in (True, False)}, 3
        )
        row(
            case.threshold,
            case.shape,
            f"{1e3 * found['True']:.3g}",
            f"{found['False'] / found['True']:.2f}",
        )


def power() -> None:
    header("threshold", "shape", "power", "gain over the test without the route")
    for case, change in POWERED:
        x = torch.randn(SETS, *case.shape)
        x[..., 0] = change(x[..., 0])
        x = x @ torch.linalg.qr(torch.randn(x.shape[-1], x.shape[-1])).Q
        on, off = ((pvalue(case, x, on) <= 0.05).double() for on in (True, False))
        gain = f"{(on - off).mean():.3f} ± {(on - off).std() / SETS**0.5:.3f}"
        row(case.threshold, case.shape, f"{on.mean():.2f}", gain)


if __name__ == "__main__":
    run_parts(__doc__, time, power)
