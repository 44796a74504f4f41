"""The test of N(0, σ²I)."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.functional import normalize

import torchsphere as ts
from torchsphere._cli.main import main
from torchsphere._testing import gaussian as radii
from torchsphere._testing.routes import thresholds
from torchsphere.callbacks import SymmetryMonitor

from ..reference import assert_mean, stretched
from ..trainers import Model, loader, trainer


@pytest.mark.slow
@pytest.mark.parametrize("std", [2.5, None])
@pytest.mark.parametrize(
    ("n", "d", "options"),
    [
        (2, 2, {}),
        (5, 2, {}),
        (30, 2, {"center": [1.0, -3.0]}),
        (12, 300, {}),
        (40, 4, {"block_size": 8}),
        (10, 3, {"method": "rotation"}),
    ],
)
def test_level(n, d, options, std):
    x = 2.5 * torch.randn(1500, n, d) + torch.tensor(options.get("center", 0))
    pvalue = ts.gaussian_test(x, std=std, n_resamples=99, **options).pvalue
    # The data sets of a batch share some of their resamples, so add that error to theirs.
    for level in (0.05, 0.3):
        error = (level * (1 - level) * (1 / 1500 + 0.1 / 100)) ** 0.5
        assert float((pvalue <= level).double().mean()) == pytest.approx(level, abs=3 * error)


@pytest.mark.parametrize("d", [2, 4096])
def test_the_scores_are_independent_and_normal(d):
    r = stats.chi(d).rvs((4000, 6), random_state=0)
    for scores in (radii._scores(r, d), radii._free_scores(9 * r**2, d)):
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
        assert_mean(torch.tensor(scores[:, 0] * scores[:, 1]), 0)


def student(sets, n, d, freedom):
    return torch.randn(sets, n, d) / torch.randn(sets, n, freedom).square().mean(-1, True).sqrt()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "std", "words"),
    [
        (lambda: 1.025 * torch.randn(60, 100, 256), 1, "about as they should"),
        (lambda: 16 * normalize(torch.randn(60, 30, 256), dim=-1), 1, "too little"),
        (lambda: 7 * student(60, 100, 128, 80), None, "too much"),
        (lambda: 0.98 * torch.randn(60, 16, 4096), 1, "σ is 0.9"),
        (lambda: torch.randn(60, 300, 128).sign(), 1, "too little"),
    ],
)
def test_power_and_the_printout(law, std, words, device):
    x = law().to(device)
    result = ts.gaussian_test(x, std=std, n_resamples=199)
    assert result.causes()["radii"].double().mean() >= 0.9
    torch.testing.assert_close(result.fitted_std, x.square().mean((1, 2)).sqrt())
    assert words in str(ts.gaussian_test(x[result.parts["radii"].argmax()], std=std))


def test_lengths_that_depend_on_the_direction_are_found():
    u, r = normalize(torch.randn(1000, 3)), torch.randn(1000, 3).norm(dim=1).sort().values
    x = u[(u[:, 0] + torch.randn(1000) / 2).argsort()] * r[:, None]
    causes = ts.gaussian_test(x).causes()  # longer rows on one side also shift the mean
    assert [name for name, clear in causes.items() if clear] == ["offset", "finer"]


@pytest.mark.slow
def test_the_fifth_part_costs_little_against_faults_of_direction():
    x = stretched(1200, 115, 8, by=1.35)
    x = normalize(x, dim=-1) * torch.randn_like(x).norm(dim=-1, keepdim=True)
    ours = ts.gaussian_test(x, n_resamples=199).pvalue <= 0.05
    assert (
        ours.double().mean()
        > (ts.symmetry_test(x[:, :100], n_resamples=199).pvalue <= 0.05).double().mean()
    )


def test_a_first_look_sees_the_radii(monkeypatch):
    for name, value in {"SLOW": 0, "LOOK_SAVES": 1e-9, "LOOK_BLOCK": 16}.items():
        monkeypatch.setattr(thresholds, name, value)
    result = ts.gaussian_test(2 * torch.randn(200, 8))
    assert (result.first_look, bool(result.causes()["radii"])) == (True, True)


@pytest.mark.parametrize("x", [torch.zeros(30, 4), 1e200 * torch.randn(30, 4).double()])
def test_extreme_rows_are_rejected(x):
    assert ts.gaussian_test(x).pvalue == 0.001


def test_bad_calls():
    for options, message in [
        ({"center": "median"}, "needs a known mean"),
        ({"center": "differences"}, "needs a known mean"),
        ({"std": 0}, "std must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.gaussian_test(torch.randn(20, 4), **options)
    with pytest.warns(ts.SymmetryWarning, match=r"\(n, c, h, w\), pass x.flatten\(1\)"):
        ts.gaussian_test(torch.randn(6, 4, 8, 8))


def test_the_command_and_the_monitor(tmp_path, capsys):
    x = 0.8 * torch.randn(300, 4)
    np.save(path := tmp_path / "z.npy", x)
    main(["test", str(path), "--gaussian", "--explain", "--plot", str(tmp_path / "z.png")])
    assert "Verdict: N(0, I) is rejected" in capsys.readouterr().out
    main(["test", str(path), "--gaussian", "--std", "any", "--json", "--seed", "1"])
    found, expected = (
        json.loads(capsys.readouterr().out),
        ts.gaussian_test(x.double(), std=None, generator=1),
    )
    assert (found["pvalue"], found["std"]) == (expected.pvalue, None)
    assert main(["test", str(path), "--gaussian", "--center", "median"]) == 2

    run = trainer(SymmetryMonitor("rows", gaussian=True))
    (logged,) = run.validate(Model(), loader(x), verbose=False)
    assert logged["val/sphere_gaussian_pvalue"] == pytest.approx(0.001)
    assert logged["val/sphere_fitted_std"] == pytest.approx(found["fitted_std"], rel=1e-5)
