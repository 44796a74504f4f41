"""The screen on rows that are zero, rounded, discrete, fitted, dependent or very many."""

import pandas as pd
import pytest
import torch

import torchsphere as ts
from benchmarks.counting import Operators

from ..reference import assert_level, assert_mean


def series(m, n, d, correlation):
    x = torch.randn(m, n, d)
    for i in range(1, n):
        x[:, i] = correlation * x[:, i - 1] + (1 - correlation**2) ** 0.5 * x[:, i]
    return x


@pytest.mark.parametrize(("center", "n"), [(torch.tensor([2.0, 0, 0]), 30), ("differences", 15)])
def test_zero_rows_are_left_out_about_any_center(center, n):
    x = torch.randn(500, 40, 3) + torch.tensor([2.0, 0, 0])
    x[:, 5:15] = 0
    screen = ts.symmetry_screen(x, center=center, n_resamples=20_000)
    assert screen.n.unique().tolist() == [n]
    assert_level(screen)


@pytest.mark.parametrize(
    "stored", [torch.clone, torch.Tensor.half, torch.Tensor.bfloat16, lambda x: x.round(decimals=3)]
)
def test_unit_rows_have_tied_norms_however_they_were_rounded(stored):
    angles = torch.randint(24, (400, 200, 1)) * torch.pi / 12
    with pytest.warns(ts.SymmetryWarning, match="Unless the data are discrete"):
        screen = ts.symmetry_screen(stored(torch.cat([angles.cos(), angles.sin()], -1)))
    assert_level(screen)


def test_copies_in_half_precision_are_noticed():
    x = torch.randn(3, 30, 32)
    again = torch.cat([x, x + 0.004 * torch.randn_like(x)], 1)
    ts.symmetry_screen(torch.randn(3, 60, 32).bfloat16())
    with pytest.warns(ts.SymmetryWarning, match="duplicate rows.* 3 data sets"):
        ts.symmetry_screen(again.bfloat16())


def test_rows_that_were_fitted_to_themselves():
    x = torch.randn(30, 20, 100)
    with pytest.warns(ts.SymmetryWarning, match="centered by their own mean.*differences"):
        ts.symmetry_screen(x, center=x.mean(1))
    assert_level(ts.symmetry_screen(x - x.mean(1, True), center="differences"))
    with pytest.warns(ts.SymmetryWarning, match="own variances"):
        ts.symmetry_screen((x - x.mean(1, True)) / x.std(1, keepdim=True), center="differences")


@pytest.mark.parametrize("dependent", [100, 500])
def test_rows_that_follow_each_other(dependent):
    x = torch.cat([series(dependent, 40, 3, 0.5), torch.randn(500 - dependent, 40, 3)])
    with pytest.warns(ts.SymmetryWarning, match="not seem to be independent"):
        assert "follow each other" in str(ts.symmetry_screen(x))


def test_real_tracks(tracks_path):
    for _, cells in pd.read_csv(tracks_path).groupby("celltype"):
        steps = [
            torch.tensor(x[["x", "y"]].to_numpy()).diff(dim=0) for _, x in cells.groupby("track")
        ]
        with pytest.warns(ts.SymmetryWarning, match="not seem to be independent"):
            ts.symmetry_screen(steps, center=torch.cat(steps).mean(0))


@pytest.mark.parametrize(
    ("key", "faulty"),
    [
        (lambda x: x[..., 1].atan2(x[..., 0]) % (2 * torch.pi), 500),
        (lambda x: -x[..., 1], 500),
        (lambda x: x.sum(-1), 40),
    ],
)
def test_sorted_rows_get_no_warning(key, faulty):
    x = torch.randn(500, 40, 2) + (torch.arange(500) < faulty)[:, None, None]
    screen = ts.symmetry_screen(x.take_along_dim(key(x).argsort()[..., None], 1))
    assert screen.rejected[:faulty].float().mean() > 0.9


@pytest.mark.parametrize("center", [None, "differences"])
def test_a_strong_stretch_is_not_called_an_offset(center):
    x = torch.randn(60, 40, 200) / torch.arange(1, 201)
    counts = str(ts.symmetry_screen(x, center=center)).splitlines()[2]
    assert int(counts.partition("spread in ")[2].partition(",")[0]) >= 58


def test_a_grouped_table_is_refused_with_what_to_pass():
    table = pd.DataFrame(torch.randn(60, 2).numpy())
    with pytest.raises(TypeError, match="list of data sets"):
        ts.symmetry_screen(table.groupby(table.index // 20))


@pytest.mark.slow
def test_a_long_data_set_stops_early_and_keeps_its_level():
    short, pvalues = [*torch.randn(200, 5, 2)], []
    for _ in range(150):
        pvalues.append(ts.symmetry_screen([*short, torch.randn(130, 2)], n_resamples=99).pvalue[-1])
    assert_mean(torch.stack(pvalues) <= 0.25, 0.25)
    counts = []
    for shift in (0, 1):
        with Operators() as seen:
            ts.symmetry_screen([*short, torch.randn(300, 2) + shift], n_resamples=20_000)
        counts.append(seen.count)
    assert 2 * counts[0] < counts[1]


def test_the_printout_says_what_its_order_means_and_that_ordered_rows_may_be_dependent():
    turning = 7 * torch.rand(50, 1) + 0.05 * torch.arange(30)
    text = str(ts.symmetry_screen(torch.stack([turning.cos(), turning.sin()], -1)))
    assert "order of the evidence" in text
    assert "turn steadily" in text
    assert "turn steadily" not in str(ts.symmetry_screen(torch.randn(50, 30, 2) + 2))
