"""An estimated center, a fitted shape, and rows that their user has fitted already."""

import pytest
import torch
from torch.nn.functional import layer_norm, normalize

import torchsphere as ts
from examples.reproduce.laws import Point, sampler
from torchsphere._data.standardise import Model
from torchsphere._testing.routes import cost, thresholds

from ..reference import assert_level, rejection_rate, stretched


def rings(*shape):
    radius = torch.where(torch.rand(*shape[:-1], 1) < 0.5, 2, 10) + torch.rand(*shape[:-1], 1)
    return radius * normalize(torch.randn(shape), dim=-1)


def cauchy(*shape):
    return torch.randn(shape) / torch.randn(*shape[:-1], 1)


def skewed(*shape):
    return torch.empty(shape).exponential_() @ torch.linalg.qr(torch.randn(shape[-1], shape[-1])).Q


def mapped(x):
    return x @ (torch.randn(x.shape[-1], x.shape[-1]) + torch.eye(x.shape[-1]))


@pytest.mark.parametrize(
    ("law", "shape", "options"),
    [
        (rings, (100, 2), {"center": "median"}),
        (cauchy, (40, 16), {"center": "mean"}),
        (rings, (20, 60), {"center": "mean"}),
        (rings, (120, 3), {"center": "median", "block_size": 30}),
        (cauchy, (40, 8), {"center": "median", "symmetry": "elliptical"}),
        (rings, (24, 4), {"center": [3.0] * 4, "symmetry": "elliptical"}),
        (cauchy, (40, 4), {"center": "differences", "symmetry": "elliptical"}),
    ],
)
@pytest.mark.slow
def test_level(law, shape, options):
    x = law(800, *shape)
    x = mapped(x) if "symmetry" in options else x
    result = ts.symmetry_test(x + 3, n_resamples=19, **options)
    assert_level(result)
    assert result.exact == (options["center"] not in ("mean", "median"))
    assert result.method == ("swap" if "block_size" in options else "rotation")
    assert "offset" not in result.parts or not isinstance(options["center"], str)


@pytest.mark.slow
def test_power_about_an_estimated_center(device):
    example = sampler(Point("6a", "spatial median", 200, 2, 0))(40 * 200, torch.Generator())
    for x in (example.view(40, 200, 2), skewed(40, 200, 4)):
        result = ts.symmetry_test(x.to(device), center="median", n_resamples=39)
        assert rejection_rate(result) >= 0.9


def test_many_rows_take_the_cheaper_route_and_still_show_skew():
    angle = torch.randint(3, (3000,)) * 2.0944 + 0.55 * torch.randn(3000)
    triangle = torch.stack([angle.cos(), angle.sin()], -1) + 5  # degree 3, and next to no degree 6
    for x, cause in ((triangle, "finer"), (stretched(3000, 8, by=1.2), "spread")):
        result = ts.symmetry_test(x, center="median", block_size=64, n_resamples=99)
        assert (result.method, result.n_tested) == ("swap", 3000)
        assert result.causes()[cause]


def test_a_small_budget_costs_resamples_and_then_rows(monkeypatch):
    x = stretched(400, 50, by=3)
    monkeypatch.setattr(thresholds, "REFIT_BUDGET", 400 * cost.refit(400, 50, False))
    result = ts.symmetry_test(x, center="median")
    assert (result.n_tested, int(result.n_resamples)) == (400, 400)
    assert result.critical_value().isfinite()
    monkeypatch.setattr(thresholds, "REFIT_BUDGET", 199 * cost.refit(300, 50, False) + 1)
    result = ts.symmetry_test(x, center="median")
    assert (result.n_tested, int(result.n_resamples), result.n) == (300, 199, 400)
    assert "300 random rows" in repr(result)


def test_zeta_is_still_reported_about_the_center_asked_for():
    x = skewed(80, 3).double()
    found = ts.symmetry_test(x, center="mean", generator=0)
    with pytest.warns(ts.SymmetryWarning):
        paper, expected = (
            ts.symmetry_test(x, center=c, statistic="zeta", generator=0)
            for c in ("mean", x.mean(0))
        )
    torch.testing.assert_close(paper.zeta, expected.zeta)
    torch.testing.assert_close(found.standard_error, expected.standard_error)
    assert 0 < abs(found.zeta[0] - expected.zeta[0]) < 1 / len(x)  # the bias of the fit


@pytest.mark.parametrize("options", [{"method": "swap"}, {"symmetry": "central"}])
def test_where_no_calibrated_test_exists_the_paper_s_runs_with_a_warning(options):
    with pytest.warns(ts.SymmetryWarning, match="rate is not guaranteed"):
        assert not ts.symmetry_test(torch.randn(30, 8), center="median", **options).parts


@pytest.mark.parametrize("center", [False, True])
def test_the_fit_solves_its_equations(center):
    x = mapped(cauchy(3, 60, 12)).double()
    u = normalize(Model(center, True).residuals(x, 1e-8, 500), dim=-1)
    torch.testing.assert_close(12 * u.mT @ u / 60, torch.eye(12).double().expand(3, 12, 12))
    assert not center or u.mean(1).abs().max() < 1e-7


def corners(*shape):
    return torch.rand(shape) - 0.5


def clusters(*shape):
    return torch.randn(shape) + 3 * torch.randn(7, shape[-1])[torch.randint(7, shape[:-1])]


@pytest.mark.slow
@pytest.mark.parametrize("law", [skewed, corners, clusters])
def test_elliptical_finds_structure_behind_any_linear_map(law):
    x, options = law(10, 400, 4).double(), {"symmetry": "elliptical", "center": "median"}
    found = [
        ts.symmetry_test(rows, n_resamples=39, generator=0, **options)
        for rows in (x, mapped(x.float()).double() * torch.logspace(-9, 9, 4) + 1e-8)
    ]
    assert rejection_rate(found[0]) >= 0.9
    torch.testing.assert_close(*(r.statistic for r in found), atol=0.05, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_elliptical_works_in_the_span_that_layer_norm_leaves(dtype):
    x = layer_norm(torch.randn(300, 40, 8), [8]).to(dtype)
    result = ts.symmetry_test(x, symmetry="elliptical", n_resamples=19)
    assert_level(result)
    assert (result.rank, result.d, result.exact) == (7, 8, True)
    assert "span 7 dimensions" in repr(result)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.eye(50)[:20] + 1, {}, "at least 108 rows"),
        (torch.eye(50)[:20] + 1, {"center": "differences"}, "at least 216 rows"),
        (torch.arange(30.0)[:, None].expand(30, 4), {}, "span 1 of their 4"),
        (torch.eye(3), {"statistic": "zeta"}, "at their defaults"),
        (torch.eye(3), {"augmented": torch.eye(3)}, "uses no rotated copies"),
    ],
)
def test_elliptical_errors(x, options, message):
    with pytest.raises(ValueError, match=message):
        ts.symmetry_test(x, symmetry="elliptical", **options)
    with pytest.raises(ValueError, match="only symmetry_test"):
        ts.zeta(x, symmetry="elliptical")


def whitened(x):
    x = x - x.mean(0)
    return x @ torch.linalg.inv(torch.linalg.cholesky(x.T.cov())).T


@pytest.mark.parametrize("d", [3, 32])
@pytest.mark.parametrize(
    ("fit", "word", "call"),
    [
        (lambda x: x - x.mean(0), "centered", {"center": "median"}),
        (lambda x: (x - x.mean(0)).half(), "centered", {"center": "median"}),
        (
            lambda x: (x - x.mean(0)) / x.std(0),
            "standardised",
            {"center": "median", "symmetry": "elliptical"},
        ),
        (whitened, "whitened", {"center": "median", "symmetry": "elliptical"}),
        (lambda x: whitened(x) + 1, "whitened", {"center": "median", "symmetry": "elliptical"}),
    ],
)
def test_fitted_rows_are_noticed_and_the_call_that_is_named_is_quiet(d, fit, word, call):
    x = fit(stretched(200, d) + 5)
    with pytest.warns(ts.SymmetryWarning, match=word) as caught:
        result = ts.symmetry_test(x)
    assert not result.exact
    assert word in repr(result)
    assert all(f"{k}={v!r}" in str(caught[0].message) for k, v in call.items())
    ts.symmetry_test(x, n_resamples=19, **call)


def test_rows_that_only_look_even_are_exact():
    x = torch.randn(500, 16)
    for rows in (x.sign(), normalize(x), layer_norm(x, [16]), x[:250] - x[250:].mean(0)):
        assert ts.symmetry_test(rows, n_resamples=19).exact
    assert ts.symmetry_test(x - x.mean(0), center="differences").exact


def test_a_statistic_that_cannot_be_had_is_named():
    with pytest.warns(ts.SymmetryWarning, match="'zeta' took its place"):
        ts.symmetry_test(torch.randn(50, 8), statistic="omnibus", center="mean", method="swap")
