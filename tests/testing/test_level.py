"""Under the null hypothesis every variant of the test rejects at its level."""

import pytest
import torch
from scipy import stats
from torch.nn.functional import normalize

import torchsphere as ts

from ..reference import PROFILES, assert_level

N = 24


def cauchy(m, n, d):
    return torch.randn(m, n, d) / torch.randn(m, n, 1)


LAWS = {
    "d=2": lambda m: torch.randn(m, N, 2),
    "d=16": lambda m: torch.randn(m, N, 16),
    "d=1024": lambda m: torch.randn(m // 2, 12, 1024),
    "cauchy": lambda m: cauchy(m, N, 3),
    "cauchy d=128": lambda m: cauchy(m, N, 128),
    "unit norm": lambda m: normalize(torch.randn(m, N, 32), dim=-1),
    "zero rows": lambda m: torch.randn(m, N + 12, 4) * (torch.arange(N + 12) >= 12)[:, None],
    "tiny": lambda m: torch.randn(m, N, 4) * 1e-35,
    "huge": lambda m: torch.randn(m, N, 4) * 1e37,
    "radii over 30 decades": lambda m: torch.randn(m, N, 4) * 10 ** (30 * torch.rand(m, N, 1)),
    "float16": lambda m: torch.randn(m, N, 8).half(),
    "bfloat16": lambda m: torch.randn(m, N, 8).bfloat16(),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("method", "m"), [("swap", 4000), ("rotation", 1200)])
@pytest.mark.slow
def test_spherical_laws(law, method, m):
    assert_level(ts.symmetry_test(LAWS[law](m), method=method, n_resamples=19))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "m"), [("swap", 3000), ("rotation", 800)])
@pytest.mark.parametrize(
    "options",
    [
        *({"kernel": kernel} for kernel in PROFILES if kernel != "gaussian"),
        {"bandwidth": "paper"},
        {"bandwidth": [40.0, 0.8]},
        {"block_size": 7},
        {"center": "differences"},
        {"center": [3.0, 3.0, 3.0, 3.0, 3.0]},
    ],
    ids=str,
)
def test_options(method, m, options):
    x = cauchy(m, 31, 5) + (3 if "center" in options else 0)
    assert_level(ts.symmetry_test(x, method=method, n_resamples=19, **options))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"fold_size": 16}, {"fold_size": 16, "block_size": 20}])
def test_folding(options):
    assert_level(ts.symmetry_test(torch.randn(3000, 70, 3), n_resamples=99, **options))


def test_enumeration():
    assert_level(ts.symmetry_test(torch.randn(8000, 8, 3)), level=6 / 128)


@pytest.mark.slow
def test_a_learned_bandwidth():
    assert_level(ts.symmetry_test(torch.randn(800, 32, 16), bandwidth="learned", n_resamples=19))


def test_early_stopping():
    x = torch.randn(1500, 12, 16)
    assert_level(ts.symmetry_test(x, method="rotation", stop_after=3, n_resamples=199))


@pytest.mark.parametrize("method", ["swap", "rotation"])
@pytest.mark.slow
def test_the_whole_pvalue_is_uniform(method):
    result = ts.symmetry_test(torch.randn(3000, 20, 24), method=method, n_resamples=19)
    counts = (result.pvalue * 20).round().long().bincount(minlength=21)[1:]
    assert stats.chisquare(counts).pvalue > 1e-4
