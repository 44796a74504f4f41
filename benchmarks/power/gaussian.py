"""Tests that rows are N(0, I), with their levels: `python -m benchmarks.power.gaussian`."""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
import pingouin
import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.measure import header, row
from benchmarks.third_party import single_module

from .laws import FAULTY, Law
from .search import rows_needed_by
from .tests import ALPHA, Test

SETS, NULL_SETS, SIMULATED = 200, 400, 400


def henze_zirkler(x: Tensor) -> Tensor:
    """pingouin's. Like Mardia's, it allows any mean and covariance."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.tensor(
            [pingouin.multivariate_normality(z).pval <= ALPHA for z in x.double().numpy()]
        )


def mardia(x: Tensor) -> Tensor:
    """Skewness and kurtosis against their limits, each at half the level."""
    n, d = x.shape[1:]
    basis = torch.linalg.qr((x - x.mean(1, keepdim=True)).double()).Q
    products = n * basis @ basis.mT
    skewness, kurtosis = products.pow(3).mean((1, 2)), products.diagonal(0, 1, 2).square().mean(1)
    expected = d * (d + 2) * (n - 1) / (n + 1)
    peaked = (kurtosis - expected).abs() / math.sqrt(8 * d * (d + 2) / n) > stats.norm.isf(
        ALPHA / 4
    )
    found: Tensor = n * skewness / 6 > float(stats.chi2.isf(ALPHA / 2, d * (d + 1) * (d + 2) // 6))
    return found.logical_or(peaked)


def _quadratik(x: Tensor) -> Tensor:
    """Its U-statistic. Its kernel is a density, so a much larger h underflows for large d."""
    utilities, d = single_module("QuadratiK.kernel_test._utils", "quadratik==1.2.0"), x.shape[-1]
    options = (min(math.sqrt(d), 2), np.zeros((1, d)), np.eye(d))
    return torch.tensor([utilities.stat_normality_test(z, *options)[0] for z in x.double().numpy()])


def _epps_pulley(x: Tensor) -> Tensor:
    """SIGReg's statistic: 256 slices, and 17 frequencies up to 3."""
    slices = normalize(
        torch.randn(x.shape[-1], 256, generator=torch.Generator().manual_seed(0)), dim=0
    )
    projected, total = x @ slices, torch.zeros(len(x))
    for t in torch.linspace(0, 3, 17)[1:]:
        normal, angles = (-t * t / 2).exp(), t * projected
        total += normal * ((angles.cos().mean(1) - normal) ** 2 + angles.sin().mean(1) ** 2).mean(1)
    return total


def by_simulation(statistic: Callable[[Tensor], Tensor]) -> Test:
    @functools.cache
    def critical(n: int, d: int) -> Tensor:
        return statistic(torch.randn(SIMULATED, n, d)).quantile(1 - ALPHA)

    return lambda x: statistic(x) > critical(*x.shape[1:])


def kolmogorov_smirnov(x: Tensor) -> Tensor:
    """Each coordinate, with Bonferroni's correction."""
    n, d = x.shape[1:]
    below = torch.special.ndtr(x.sort(1).values) - (torch.arange(n)[:, None] + 0.5) / n
    found: Tensor = below.abs().amax((1, 2)) + 0.5 / n > float(stats.kstwo.isf(ALPHA / d, n))
    return found


def ours(std: float | None) -> Test:
    return lambda x: ts.gaussian_test(x, std=std).pvalue <= ALPHA


TESTS: dict[str, Test] = {
    "`std=1`": ours(1),
    "`std=None`": ours(None),
    "Henze–Zirkler": henze_zirkler,
    "Mardia": mardia,
    "QuadratiK": by_simulation(_quadratik),
    "sliced Epps–Pulley": by_simulation(_epps_pulley),
    "Kolmogorov–Smirnov": kolmogorov_smirnov,
}
_NEED_D_BY_D = ("Henze–Zirkler", "QuadratiK")  # they invert such a matrix for every sample


def student(freedom: int) -> Callable[[Tensor], Tensor]:
    return lambda x: (
        x / (torch.randn(*x.shape[:2], freedom).square().sum(-1, True) / (freedom - 2)).sqrt()
    )


SIZES = ((200, 4), (100, 128), (30, 256), (100, 256), (16, 4096))
LAWS: list[tuple[int, Law]] = [
    *((n, Law("N(0, I)", d, torch.clone)) for n, d in SIZES),
    (100, Law("σ = 1.025", 256, lambda x: 1.025 * x)),
    (16, Law("σ = 0.98", 4096, lambda x: 0.98 * x)),
    (30, Law("a shell", 256, lambda x: 16 * normalize(x, dim=-1))),
    (100, Law("t₈₀", 128, student(80))),
    (100, Law("±1", 128, torch.sign)),
    (
        100,
        Law(
            "one axis 2.2 times as wide",
            128,
            lambda x: x * (1 + 1.2 * (torch.arange(128) == 0)),
            True,
        ),
    ),
    (200, Law("t₁₀", 4, student(10))),
    (200, Law("slightly skewed", 4, lambda x: (x + 0.08 * (x * x - 1)) / 1.006, True)),
]


def _directions_only(fault: Law, x: Tensor) -> Tensor:
    lengths: Tensor = torch.randn_like(x).norm(dim=-1, keepdim=True)
    return normalize(fault.change(x), dim=-1) * lengths


def main() -> None:
    torch.manual_seed(0)
    header("rejected at 0.05", "rows", *TESTS)
    for n, law in LAWS:
        x = law.draw(NULL_SETS if law.change is torch.clone else SETS, n)
        skipped = _NEED_D_BY_D if law.d > 1000 else ()
        rates = (
            "" if name in skipped else f"{test(x).double().mean():.2f}"
            for name, test in TESTS.items()
        )
        row(law, n, *rates)

    header("rows needed", "`gaussian_test`", "`symmetry_test`", "ratio")
    for fault in (law for law in FAULTY[:12] if law.d == 64):
        law = fault._replace(change=functools.partial(_directions_only, fault))
        both = (ours(1), lambda x: ts.symmetry_test(x).pvalue <= ALPHA)
        found = [rows_needed_by(test, law, 150) for test in both]
        row(law, *(f"{n:.0f}" for n in found), f"{found[0] / found[1]:.2f}")


if __name__ == "__main__":
    main()
