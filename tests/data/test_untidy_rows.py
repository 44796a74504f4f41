"""Copies, zeros and long rows among ordinary ones: each public call is right, or warns."""

import json
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import torchsphere as ts
from torchsphere._cli.main import main
from torchsphere._data.rows import Rows
from torchsphere._data.survey import survey
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.metrics import StreamingSymmetryTest

from ..reference import ERRORS, assert_mean
from ..trainers import Model, loader, trainer


def heard(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    return result, " ".join(str(w.message) for w in caught if w.category is ts.SymmetryWarning)


def real_looking(n, d):
    return normalize(torch.randn(n, d) * torch.linspace(2, 0.3, d) + 1.5)


def with_copies(x, count):
    return torch.cat([x, x[:count] * (1 + 1e-7 * torch.randn(count, x.shape[1]))])


def with_zeros(x, count):
    return torch.cat([x, torch.zeros(count, x.shape[1])])[torch.randperm(len(x) + count)]


def with_long_rows(x, count):
    return torch.cat(
        [x, x[:count].roll(1, 1) + 100 * x.norm(dim=1).mean() * torch.eye(x.shape[1])[0]]
    )


def streamed(x, **options):
    metric = StreamingSymmetryTest(**options)
    for batch in x.split(64):
        metric.update(batch)
    return metric.result()


def monitored(x, **options):
    return trainer(SymmetryMonitor("rows", **options)).validate(
        Stepless(), loader(x, 64), verbose=False
    )[0]


class Stepless(Model):
    def validation_step(self, batch):
        return {"rows": batch}


@pytest.mark.slow
@pytest.mark.parametrize("test", [ts.symmetry_test, streamed])
def test_no_rejection_by_copies_is_called_exact(test):
    silent, flagged = [], 0
    for d, count in torch.cartesian_prod(torch.tensor([8, 64, 256]), torch.tensor([1, 4, 60] * 6)):
        result, said = heard(test, with_copies(torch.randn(600, d), count))
        assert result.exact == ("duplicates" not in said)
        silent.append(result.exact and result.pvalue <= 0.05)
        flagged += not result.exact
    assert sum(silent) <= 0.05 * len(silent) + ERRORS * (0.05 * len(silent)) ** 0.5
    assert flagged >= 12  # 60 copies in 64 dimensions or more


@pytest.mark.parametrize("options", [{}, {"center": "differences"}, {"center": "median"}])
def test_copies_that_the_verdict_does_not_rest_on_are_no_reason_to_warn(options):
    x = with_copies(real_looking(300, 16), 100)
    assert ts.symmetry_test(x, n_resamples=99, **options).pvalue == 0.01
    assert options or streamed(x).exact


def test_a_collapse_is_rejected_and_not_dropped():
    result, said = heard(ts.symmetry_test, torch.ones(100, 8))
    assert (result.n, float(result.pvalue)) == (100, 0.001)
    assert "only 1 differ" in said


def test_a_batch_with_copies_in_one_data_set():
    x = torch.randn(5, 200, 64)
    x[3, 100:] = x[3, :100]
    result, said = heard(ts.symmetry_test, x)
    assert "50% of the rows are duplicates" in said
    assert not result.exact


def test_the_flag_that_the_warning_names(tmp_path, capsys):
    x = torch.randn(300, 64)
    np.save(path := tmp_path / "x.npy", with_copies(x, 30))
    main(["test", str(path), "--seed", "0"])
    assert "--drop-duplicates" in capsys.readouterr().err
    main(["test", str(path), "--drop-duplicates", "--seed", "0", "--json", "--explain"])
    found = json.loads(capsys.readouterr().out)
    assert (found["n"], found["exact"]) == (300, True)
    assert found["isotropy"]["rankme"] == pytest.approx(float(ts.isotropy(x).rankme), rel=1e-4)


def test_explain_names_copies_and_does_not_blame_clusters():
    x = torch.randn(500, 64)
    words = str(ts.explain(with_copies(x, 12)))
    assert "12 rows are duplicates" in words
    assert "clusters" not in words or "clusters" in str(ts.explain(x))


@pytest.mark.parametrize("law", [torch.randn, real_looking])
@pytest.mark.parametrize("count", [1, 40, 900])
def test_zero_rows_are_left_out_and_counted(law, count):
    x = law(600, 12)
    untidy = with_zeros(x, count)
    scores, said = heard(ts.isotropy, untidy)
    assert f"left out {count} zero rows" in said
    for name in ("mean_cosine", "effective_dimension", "isoscore", "rankme"):
        torch.testing.assert_close(getattr(scores, name), getattr(ts.isotropy(x), name))
    layer, said = heard(ts.whitening, untidy, shrinkage=0)
    assert f"{count} zero rows" in said
    torch.testing.assert_close(layer(x).T.cov(), torch.eye(12), atol=1e-3, rtol=0)
    logged, said = heard(monitored, untidy)
    assert f"{count} zero rows" in said
    assert logged["val/sphere_effective_dimension"] == pytest.approx(
        float(scores.effective_dimension)
    )


@pytest.mark.slow
@pytest.mark.parametrize("center", ["differences", "median", [5.0] * 6])
def test_zero_rows_cause_no_rejection_about_another_center(center):
    x = torch.stack([with_zeros(torch.randn(100 - k % 7, 6) + 5, 10 + k % 7) for k in range(200)])
    result, said = heard(ts.symmetry_test, x, center=center, n_resamples=39)
    assert "zero" in said
    assert (result.n, result.n_tested) == (110, 94)
    assert_mean((result.pvalue <= 0.05).double(), 0.05)
    why, said = heard(ts.explain, x[0], center=center)
    assert "10 rows are zero" in str(why)
    torch.testing.assert_close(why.row_scores.mean(), why.zeta)
    if center != "median":
        result, said = heard(streamed, x.flatten(0, 1)[:2200], center=center)
        assert "zero" in said
        assert result.n == x.flatten(0, 1)[:2200].any(1).sum()


def test_zero_rows_stay_about_the_origin_and_in_discrete_data():
    assert ts.symmetry_test(with_zeros(torch.randn(100, 4), 20)).n_tested == 120
    corners = torch.randint(2, (400, 2)).float()
    assert ts.symmetry_test(corners, center=[0.5, 0.5], symmetry="central").n_tested == 400
    assert ts.isotropy(torch.zeros(9, 3)).effective_dimension == 0


@pytest.mark.parametrize("law", [torch.randn, real_looking])
@pytest.mark.parametrize("count", [1, 6, 100])
def test_long_rows_are_named_with_the_scores_without_them(law, count):
    x = law(800, 32)
    untidy = with_long_rows(x, count)
    scores, said = heard(ts.isotropy, untidy)
    expected = ts.isotropy(x).effective_dimension
    assert scores.long_rows == tuple(range(800, 800 + count))
    torch.testing.assert_close(scores.without_long_rows.effective_dimension, expected)
    for words in (said, str(ts.explain(untidy)), heard(monitored, untidy)[1]):
        assert "very large norms" in words
        assert f"{expected:.1f} without" in words
    assert "no long rows" in str(scores)
    assert "very large norms" in heard(ts.whitening, untidy)[1]


@pytest.mark.parametrize("seed", range(8))
def test_all_kinds_mixed(seed):
    torch.manual_seed(seed)
    d, (copies, zeros, long) = 8 << seed % 4, torch.randint(20, (3,)).tolist()
    x = (real_looking if seed % 2 else torch.randn)(400, d)
    untidy = with_zeros(with_long_rows(with_copies(x, copies), long), zeros)
    scores, said = heard(ts.isotropy, untidy)
    found = (scores.without_long_rows or scores).effective_dimension
    assert found == pytest.approx(float(ts.isotropy(x).effective_dimension), rel=0.03)
    assert ("zero" in said, "large norms" in said) == (zeros > 0, long > 0)
    words = str(ts.explain(untidy))
    for count, kind in ((copies, "are duplicates"), (zeros, "are zero"), (long, "have very")):
        assert (f" {count} rows {kind}" in words) == (count > 0)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((96, 64), {"center": "median"}),
        ((600, 16), {"center": "mean"}),
        ((120, 16), {"center": "median", "symmetry": "elliptical"}),
        ((500, 32), {"symmetry": "elliptical"}),
    ],
)
@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.slow
def test_zeta_after_a_fit_is_unbiased_to_within_its_standard_error(shape, options, heavy):
    x = torch.randn(30, *shape)
    x = x / torch.randn(30, shape[0], 5).square().mean(-1, keepdim=True).sqrt() if heavy else x
    result = ts.symmetry_test(x, n_resamples=19, **options)
    bias, error = result.zeta.mean(0), result.standard_error.mean(0)
    assert (bias.abs() < error + ERRORS * result.zeta.std(0) / 30**0.5).all()
    assert (result.confidence_interval()[1][:, 0] < 0).float().mean() < 0.15


def test_one_sample_a_call():
    loss, z = ts.SphericalLoss(layout="ntd", pool="mean"), torch.ones(3, 10, 4)
    one_real = torch.arange(3)[:, None].expand(3, 10) == 0
    for call in (lambda: loss(z[:1]), lambda: loss(z, one_real)):
        assert call().isfinite()
        assert loss.last_zeta.isnan()
    loss(z)
    zeta = loss.last_zeta.clone()
    for _ in range(10):  # a short last batch in each epoch
        loss(z), loss(z[:1]), loss(z, one_real)
    assert loss.last_zeta == zeta
    loss(z * torch.nan, ~one_real)
    assert loss.last_zeta.isnan()
    _, said = heard(lambda: [loss(z[:1]) for _ in range(30)])
    assert said.count("one sample") == 1

    model = Model()
    model.encoder = model.encoder[0].__class__(4, 4)
    run = trainer(LossWeightScheduler(target_zeta=1e-3), max_epochs=1)
    run.fit(model, loader(torch.randn(4, 4), 1))
    assert model.weights == [1] * 4


@pytest.mark.parametrize(
    ("mask", "last"), [([7, 0, -100, -100], 1), ([1, 1, 1, 0], 2), ([5, 9, 0, 0], 1)]
)
def test_labels_and_token_ids_serve_as_a_mask(mask, last):
    z, mask = torch.arange(4.0).view(1, 4, 1).expand(1, 4, 2), torch.tensor([mask])
    assert ts.as_rows(z, "ntd", mask=mask, pool="last")[0, 0] == last
    assert ts.as_rows(z.to("meta"), "ntd", mask=mask.to("meta")).shape == (1, 2)


@pytest.mark.parametrize("kind", ["timestamp", "offset", "timestamps alone"])
def test_distinct_rows_that_one_large_number_makes_look_alike(kind, tmp_path, capsys):
    x = torch.randn(500, 16, dtype=torch.float64) * (kind != "timestamps alone")
    if kind == "offset":
        x += 1e7
    else:
        x[:, 0] = 1.7e9 + 60 * torch.arange(500.0, dtype=torch.float64)
    assert ts.symmetry_test(x).exact
    np.save(path := tmp_path / "x.npy", torch.cat([x, x[:7]]))
    main(["test", str(path), "--drop-duplicates", "--json"])
    assert json.loads(capsys.readouterr().out)["n"] == 500


def test_each_data_set_of_a_batch_loses_its_own_zero_rows():
    x = torch.randn(7, 30, 4) + 1
    x[1, :3] = x[4, 5:8] = x[5, 0] = 0
    found, said = heard(lambda: ts.isotropy(x))
    expected = [ts.isotropy(rows[rows.any(1)]).effective_dimension for rows in x]
    torch.testing.assert_close(found.effective_dimension, torch.stack(expected))
    assert said.count("left out") == 2


def test_a_stream_keeps_zero_rows_only_while_there_are_no_others():
    x = torch.randn(80, 4) + 1
    metric, clean = (StreamingSymmetryTest(16, center="differences", generator=0) for _ in "ab")
    for row in 0 * x:
        metric.update(row)
    assert metric.compute()["pvalue"] == 1
    assert "left out 80 zero rows" in heard(lambda: metric.update(x))[1]
    clean.update(x)
    assert metric.compute() == clean.compute()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_copies_differ_by_the_rounding_of_their_dtype(dtype):
    x = torch.randn(300, 64)
    ts.symmetry_test((x + 1).to(dtype))
    with pytest.warns(ts.SymmetryWarning, match="duplicates"):
        ts.symmetry_test(torch.cat([x, x + torch.finfo(dtype).eps * torch.randn_like(x)]).to(dtype))


@pytest.mark.parametrize("n", [600, 60_000])
@pytest.mark.parametrize("kind", ["an offset", "tight clusters"])
def test_distinct_rows_in_half_precision_are_no_copies(kind, n):
    noise, centers = torch.randn(n, 24), torch.randn(n // 30, 24).repeat(30, 1)
    x = (70 + noise if kind == "an offset" else centers + 0.02 * noise).bfloat16()
    assert survey(Rows.of(x)).copies[0] <= n // 10_000  # neighbours are found by fingerprint
    if n < 1000:
        expected = ts.local_dimension(x.float() + 1e-4 * noise).value
        assert ts.local_dimension(x).value == pytest.approx(expected, rel=0.02)


def test_several_versions_of_a_row_in_half_precision_are_copies():
    x = torch.randn(2, 200, 32).repeat(1, 5, 1)
    found = survey(Rows.of((x + 0.004 * torch.randn_like(x)).bfloat16())).copies
    assert found == pytest.approx([800, 800], abs=8)
