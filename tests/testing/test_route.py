"""The choice of route, the first look, early stopping and the price."""

import json

import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere._cli import testing as command
from torchsphere._cli.main import main
from torchsphere._testing import engine, methods
from torchsphere._testing.options import Options
from torchsphere._testing.planning import choose_route
from torchsphere._testing.routes import first_look, thresholds
from torchsphere._testing.routes.route import Workload

from ..reference import ERRORS, assert_mean, stretched

MEDIAN = {"center": "median"}
ELLIPTICAL = MEDIAN | {"symmetry": "elliptical"}


def chosen(n, d, sets=1, simulated=None, **options):
    return choose_route(Options.of(**options), Workload(sets, n, d), simulated=simulated)


@pytest.mark.parametrize(
    ("size", "options", "method", "look"),
    [
        ((2048, 384), {}, methods.SWAP, None),
        ((100_000, 384), {}, methods.SWAP, "100,000 rows in random blocks of 512"),
        ((100_000, 384), {"method": "swap"}, methods.SWAP, None),
        ((100_000, 384), {"statistic": "zeta"}, methods.SWAP, None),
        ((100_000, 384), {"block_size": 512}, methods.SWAP, None),
        ((100, 384), MEDIAN, methods.REFIT, None),
        ((2000, 768), MEDIAN, methods.REFIT, "all pairs of 96 random rows"),
        ((100_000, 768), MEDIAN, methods.SYMMETRISE, "all pairs of 96 random rows"),
        (
            (2000, 384),
            ELLIPTICAL,
            methods.REFIT,
            "400 random rows, projected on 48 random directions",
        ),
        ((2000, 384), ELLIPTICAL | {"method": "rotation"}, methods.REFIT, None),
    ],
)
def test_routes(size, options, method, look):
    found = chosen(*size, **options)
    assert (found.method, found.first_look and str(found.first_look)) == (method, look)


def test_the_refit_budget_is_for_the_call():
    one, batch = chosen(1500, 384, **MEDIAN), chosen(1500, 384, 20, **MEDIAN)
    assert (one.n, one.n_resamples) == (1500, 999)
    assert 20 * batch.flops < 1.2 * thresholds.REFIT_BUDGET
    simulated = chosen(1500, 384, 20, 1000, **MEDIAN)  # power must be that of all 1,500 rows
    assert (simulated.method, simulated.n, simulated.n_resamples) == (methods.REFIT, 1500, 199)


@pytest.fixture
def always_looking(monkeypatch):
    """Small samples take the two steps."""
    small = {
        "SLOW": 0,
        "LOOK_SAVES": 1e-9,
        "LOOK_BLOCK": 16,
        "LOOK_BUDGET": 0,
        "LOOK_DIMENSIONS": 3,
    }
    for name, value in (small | {"LOOK_ROWS": {"center": 24, "shape": 30}}).items():
        monkeypatch.setattr(thresholds, name, value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "charged"),
    [({}, True), ({}, False), (MEDIAN, True), (MEDIAN, False), (ELLIPTICAL, True)],
)
def test_the_level_of_the_two_steps(options, charged, always_looking, monkeypatch):
    """With 19 resamples the look spends half of a level of 0.1. Uncharged, that must show."""
    monkeypatch.setattr(thresholds, "USUAL_RESAMPLES", 19)
    if not charged:
        monkeypatch.setattr(first_look, "add_its_share", lambda ranking, *_: ranking)
    x = torch.randn(8000, 48, 5)
    result = ts.symmetry_test(x, n_resamples=19, **options)
    excess = float((result.pvalue <= 0.1).double().mean()) - 0.1
    assert (excess < ERRORS * (0.1 * 0.9 / len(x)) ** 0.5) == charged, excess
    if charged:
        assert_mean((result.pvalue <= 0.05).double(), 0.05)  # those that the look decided
        assert torch.equal(result.statistic > result.critical_value(0.1), result.pvalue <= 0.1)


@pytest.mark.slow
def test_few_resamples_pay_only_the_look_s_share(always_looking):
    x = torch.randn(6000, 32, 3)
    two_steps, full = (
        ts.symmetry_test(x, n_resamples=99, generator=0, method=m) for m in ("auto", "swap")
    )
    below = full.pvalue < 1
    assert_mean((two_steps.pvalue - full.pvalue)[below], 0.001)
    for alpha in (0.01, 0.05):
        rejected = two_steps.statistic > two_steps.critical_value(alpha)
        assert torch.equal(rejected, two_steps.pvalue <= alpha)


@pytest.mark.parametrize("options", [{}, MEDIAN, ELLIPTICAL])
@pytest.mark.parametrize("count", [19, 999])
def test_overwhelming_evidence_stops_at_the_look(options, count, always_looking, monkeypatch):
    monkeypatch.setattr(thresholds, "LOOK_ROWS", {"center": 60, "shape": 150})
    x = stretched(400, 6, by=6).exp().clamp(max=20)
    result = ts.symmetry_test(x, n_resamples=count, **options)
    assert (result.first_look, float(result.pvalue), result.rank) == (True, 1 / (count + 1), 6)
    assert result.null_distribution.shape == (count,)
    assert any(result.causes().values())
    assert f"A first look was enough: {result.rests_on}" in str(result)
    full = ts.symmetry_test(x, n_resamples=19, **options, method="rotation")
    assert (result.zeta - full.zeta).abs().le(ERRORS * result.standard_error).all()


def test_what_only_all_pairs_see_is_still_found(always_looking, monkeypatch):
    monkeypatch.setattr(thresholds, "LOOK_BLOCK", 2)
    angle = torch.randint(9, (600,)) * 2 * torch.pi / 9 + 0.01 * torch.randn(600)
    x = torch.stack([angle.cos(), angle.sin()], -1)
    result, full = (ts.symmetry_test(x, generator=0, method=m) for m in ("auto", "swap"))
    assert (result.first_look, float(result.pvalue), float(full.pvalue)) == (False, 0.002, 0.001)
    assert result.causes()["finer"]
    assert "was not enough, so this rests on all pairs of 600 rows" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, MEDIAN, ELLIPTICAL])
def test_each_data_set_keeps_the_verdict_of_its_own_look(options, always_looking, monkeypatch):
    monkeypatch.setattr(thresholds, "LOOK_ROWS", {"center": 60, "shape": 150})
    x = stretched(3, 400, 6, by=6).exp().clamp(max=20)
    assert ts.symmetry_test(x, **options).first_look
    x[1] = torch.randn(400, 6)
    result = ts.symmetry_test(x, **options)
    assert (result.first_look, result.pvalue[::2].tolist()) == (False, [0.001, 0.001])
    assert result.pvalue[1] > 0.001
    assert (result.statistic > result.critical_value(0.002)).tolist() == [True, False, True]
    assert "for 2 of the data sets" in result.rests_on


@pytest.mark.parametrize("options", [MEDIAN, ELLIPTICAL, MEDIAN | {"block_size": 50}])
@pytest.mark.slow
def test_refits_stop_once_the_verdict_is_clear(options):
    result = ts.symmetry_test(torch.randn(60, 100, 3), **options)
    stopped = result.n_resamples < 999
    assert torch.equal(stopped, result.pvalue > 0.05)
    assert_mean(result.n_resamples.double(), 50 + 50 * np.log(20))
    whole = ts.symmetry_test(torch.randn(100, 3), stop_after=1000, **options)
    assert whole.null_distribution.isfinite().all()


def test_the_warning_prices_what_will_run(monkeypatch):
    class StartedError(Exception): ...

    def start(*args, **kwargs):
        raise StartedError

    monkeypatch.setattr(engine, "survey", start)
    x = torch.zeros(1, 384).expand(100_000, -1)
    with pytest.raises(StartedError):  # a first look is quick, so there is no warning yet
        ts.symmetry_test(x)
    with pytest.raises(ts.SymmetryWarning, match=r"100,000 rows will be slow.* \d+ seconds"):
        ts.symmetry_test(x, method="swap")
    with pytest.raises(ts.SymmetryWarning, match="simulation will be slow"):
        ts.power(x, 2000, center="median")
    monkeypatch.undo()
    monkeypatch.setattr("torchsphere._base.slowness._LONG", 0.5)
    with pytest.raises(ts.SymmetryWarning, match="all pairs of 40,000 rows will be slow"):
        ts.symmetry_test(torch.randn(40_000, 2))


@pytest.mark.slow
def test_a_pool_of_directions_keeps_the_level_and_the_z_scores(monkeypatch):
    monkeypatch.setattr(thresholds, "POOL_DIMENSIONS", 0)
    assert chosen(8, 300, method="rotation").pool
    x = torch.randn(400, 8, 300) * torch.randn(400, 8, 1).exp()
    x[:, 0] = 0
    result = ts.symmetry_test(x, method="rotation")
    assert_mean((result.pvalue <= 0.05).double(), 0.05)
    assert_mean(result.null_distribution.mean(-1) - result.statistic, 0)
    assert ts.symmetry_test(torch.randn(12, 512).sign(), method="rotation").causes()["axes"]


def test_explain_in_blocks_agrees_with_all_pairs(monkeypatch):
    x = stretched(3000, 8, by=2) + 0.3
    whole = ts.explain(x)
    monkeypatch.setattr("torchsphere._diagnosing.explain._ALL_PAIRS", 0)
    monkeypatch.setattr("torchsphere._diagnosing.explain._BLOCK", 700)
    found = ts.explain(x)
    assert ((found.parts - whole.parts).abs() < ERRORS * found.noise).all()
    assert torch.stack([found.row_scores, whole.row_scores]).corrcoef()[0, 1] > 0.9
    torch.testing.assert_close(found.row_scores.mean(), found.zeta)


def test_the_command(always_looking, tmp_path, capsys, monkeypatch):
    np.save(path := tmp_path / "x.npy", torch.randn(400, 30) + 1)
    small = {"_WIDE": 10, "_SLOW_SCORES": 0, "_SCORES_BUDGET": 0}
    for name, value in small.items():
        monkeypatch.setattr(command, name, value)
    main(["test", str(path), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["first_look"], found["isotropy"]["n"]) == (True, 256)
    assert found["rests_on"] == "400 rows in random blocks of 16"

    printed = []
    monkeypatch.setattr(command, "isotropy", lambda *_, **__: printed.append(capsys.readouterr()))
    main(["test", str(path)])
    assert "Verdict" in printed[0].out
