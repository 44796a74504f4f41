"""The tests that are compared. Each maps `(sets, n, d)` to its verdicts at level 0.05."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.third_party import single_module

Test = Callable[[Tensor], Tensor]

ALPHA = 0.05


def rayleigh(x: Tensor) -> Tensor:
    n, d = x.shape[1:]
    mean = normalize(x, dim=-1).mean(1)
    return n * d * mean.square().sum(-1) > float(stats.chi2.isf(ALPHA, d))


def _distortion(x: Tensor) -> Tensor:
    """d tr S² / (tr S)² − 1, for the second moment S about the origin."""
    gram = (x @ x.mT if x.shape[1] < x.shape[2] else x.mT @ x).double()
    return x.shape[2] * gram.square().sum((1, 2)) / gram.diagonal(0, 1, 2).sum(1) ** 2 - 1


def bingham(x: Tensor) -> Tensor:
    n, d = x.shape[1:]
    critical = float(stats.chi2.isf(ALPHA, (d - 1) * (d + 2) // 2))
    return n * (d + 2) / 2 * _distortion(normalize(x, dim=-1)) > critical


def john(x: Tensor) -> Tensor:
    """It assumes Gaussian rows."""
    n, d = x.shape[1:]
    return n * d / 2 * _distortion(x) > float(stats.chi2.isf(ALPHA, (d - 1) * (d + 2) // 2))


def poisson(x: Tensor) -> Tensor:
    """QuadratiK's U-statistic at ρ = 1/√d, against its normal limit.

    A ρ of the usual size leaves the kernel all but zero in these dimensions.
    """
    utilities = single_module("QuadratiK.poisson_kernel_test._utils", "quadratik==1.2.0")
    n, d = x.shape[1:]
    found = [
        utilities.stat_poisson_unif(u, d**-0.5)[0] for u in normalize(x.double(), dim=-1).numpy()
    ]
    variance = 2 / (n * (n - 1)) * ((1 + 1 / d) / (1 - 1 / d) ** (d - 1) - 1)
    return torch.tensor(found) / math.sqrt(variance) > float(stats.norm.isf(ALPHA))


def _ours(**options: Any) -> Test:
    return lambda x: ts.symmetry_test(x, **options).pvalue <= ALPHA


TESTS: dict[str, Test] = {
    "default": _ours(),
    "rotation": _ours(method="rotation", n_resamples=99, stop_after=6),
    "the paper's": _ours(bandwidth="paper"),
    "Rayleigh": rayleigh,
    "Bingham": bingham,
    "John": john,
    "Poisson kernel": poisson,
    "the screen": lambda x: (
        ts.symmetry_screen(x, n_resamples=max(399, 4 * len(x) - 1)).pvalue <= ALPHA
    ),
}
