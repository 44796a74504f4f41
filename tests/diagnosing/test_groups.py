"""The calls beside the test, on spherical rows that come in sequences."""

import numpy as np
import pytest
import torch
from scipy import special

import torchsphere as ts
from torchsphere._data.groups import labelled
from torchsphere._data.rows import Rows
from torchsphere._diagnosing.gate import failures

from .. import reference
from ..reference import assert_mean


def sequences(count, d, *batch, correlation=0.9):
    """N(0, I) rows in groups of 2 to 13, and their labels."""
    labels = torch.arange(count).repeat_interleave(torch.randint(2, 14, (count,)))
    common, own = torch.randn(*batch, count, d)[..., labels, :], torch.randn(*batch, len(labels), d)
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * own, labels


def between_groups(x, labels, sigma):
    """The analytic ζ̂, with K̄ from the Bessel function."""
    r, apart = x.norm(dim=1).numpy() / sigma, labels[:, None] != labels
    nu, rs = x.shape[1] / 2 - 1, r[:, None] * r
    mean = np.exp(-((r[:, None] - r) ** 2) / 2) * special.ive(nu, rs) * special.gamma(nu + 1)
    terms = (-torch.cdist(x, x).square() / (2 * sigma**2)).exp() - torch.tensor(
        mean / (rs / 2) ** nu
    )
    return terms * apart, apart.sum()


@pytest.mark.parametrize("d", [16, 400])
def test_the_effective_dimension_is_that_of_the_distribution(d):
    x, labels = sequences(40, d, 40)
    found = ts.isotropy(x * (torch.arange(d) < d // 2), groups=labels)
    assert_mean(found.mean_cosine, 0)
    assert found.effective_dimension.mean() == pytest.approx(d / 2, rel=0.05)
    assert found.spherical.effective_dimension.mean() == pytest.approx(d, rel=0.05)


def test_isoscore_and_rankme_keep_their_values_and_get_a_fair_reference():
    x, labels = sequences(30, 24, 40)
    found, plain = ts.isotropy(x, groups=labels), ts.isotropy(x)
    for name in ("isoscore", "rankme"):
        torch.testing.assert_close(getattr(found, name), getattr(plain, name))
        assert_mean(getattr(found, name) - getattr(found.spherical, name), 0)


@pytest.mark.parametrize("call", [ts.isotropy, ts.explain, ts.local_dimension, "compare"])
def test_without_labels_the_printout_has_a_note(call):
    if call == "compare":
        call = lambda x, **options: ts.compare({"x": x}, **options)  # noqa: E731
    x, labels = sequences(40, 8)
    assert "pass groups=" in repr(call(x))
    assert "pass groups=" not in repr(call(x, groups=labels))
    assert "pass groups=" not in repr(call(x[torch.randperm(len(x))]))


def test_labels_stay_with_their_rows_when_some_are_left_out():
    x, labels = sequences(40, 8)
    kept = torch.arange(len(x)) % 7 > 0
    with pytest.warns(ts.SymmetryWarning, match="left out"):
        found = ts.isotropy(x * kept[:, None], groups=labels)
    expected = ts.isotropy(x[kept], groups=labels[kept])
    torch.testing.assert_close(
        found.effective_dimension, expected.effective_dimension, rtol=0.05, atol=0
    )


def test_zeta_and_its_noise_count_the_pairs_between_groups():
    x, labels = sequences(12, 6)
    x = x.double() + 0.3
    terms, pairs = between_groups(x, labels, float(reference.median_rule(x)))
    explanation, comparison = ts.explain(x, groups=labels), ts.compare({"x": x}, groups=labels)
    for found in (explanation.zeta, explanation.row_scores.mean(), comparison.scores["zeta"]):
        assert float(found) == pytest.approx(float(terms.sum() / pairs), rel=1e-4)
    torch.testing.assert_close(
        explanation.row_scores, terms.sum(1) * len(x) / pairs, atol=1e-5, rtol=1e-4
    )
    assert "fewer than 30 groups" in repr(comparison)


@pytest.mark.slow
def test_explain_names_nothing_beyond_its_level_and_knows_its_noise():
    x, labels = sequences(30, 8, 200)
    found = ts.explain(x, groups=labels)
    assert found._present.any(-1).double().mean() < 0.05 + 4 * (0.05 * 0.95 / 200) ** 0.5
    for zscore in found.zscores.T:
        assert_mean(zscore, 0)
        assert_mean(zscore.square(), 1)


@pytest.mark.parametrize("center", [None, "differences"])
def test_explain_finds_a_stretch(center):
    x, labels = sequences(200, 6)
    x[:, 2] *= 3
    found = ts.explain(x, groups=[f"clip {i}" for i in labels], center=center)
    assert (found._present[:2].tolist(), int(found.axes[0].argmax())) == ([False, True], 2)


@pytest.mark.slow
def test_intervals_cover_and_the_gate_keeps_its_rate():
    covered, alarms = [], []
    for _ in range(150):
        (a, of_a), (b, of_b) = sequences(30, 12), sequences(30, 12)
        rows = [
            labelled(Rows.of(x * torch.linspace(1, 3, 12) + 0.5), g)
            for x, g in ((a, of_a), (b, of_b))
        ]
        found = ts.compare(dict(zip("ab", rows, strict=True)))
        intervals = [found.difference(score, "b", "a") for score in found.scores]
        covered.append([low <= 0 <= high for _, low, high in intervals])
        alarms.append(bool(failures(found, rows, 0.0, 0)))
    margin = 4 * (0.05 * 0.95 / 150) ** 0.5
    assert torch.tensor(covered).double().mean(0).min() > 0.95 - margin
    assert sum(alarms) / 150 < 0.05 + margin


def test_samples_with_the_same_labels_are_paired_in_any_order():
    x, labels = sequences(40, 8)
    order = torch.randperm(len(x))
    samples = {"a": x + 0.5, "b": x[order] + 0.52}
    found = ts.compare(samples, groups={"a": labels, "b": labels[order].tolist()})
    _, low, high = found.difference("mean_cosine", "b", "a")
    assert 0 < low < high < found.standard_errors["mean_cosine"][0]
    assert found.n_groups == [40, 40]


@pytest.mark.slow
@pytest.mark.parametrize("std", [1.0, None])
def test_the_gaussian_test_keeps_its_level(std):
    x, labels = sequences(20, 4, 600)
    result = ts.gaussian_test(x, groups=labels, std=std, n_resamples=199)
    assert_mean((result.pvalue <= 0.05).double(), 0.05)


def test_the_gaussian_test_sees_a_wrong_scale():
    x, labels = sequences(60, 16)
    result = ts.gaussian_test(0.8 * x, groups=labels)
    assert (bool(result.causes()["radii"]), result.n_groups) == (True, 60)


def test_bad_labels():
    x, labels = sequences(10, 4)
    with pytest.raises(ValueError, match="at least 4 groups, got 3"):
        ts.isotropy(x, groups=labels % 3)
    with pytest.raises(ValueError, match="labels for each of"):
        ts.compare({"a": x, "b": x}, groups={"a": labels})
    with pytest.raises(ValueError, match="one label for each"):
        ts.compare({"a": x, "b": x[1:]}, groups=labels)
    with pytest.raises(ValueError, match="center='differences'"):
        ts.explain(x, groups=labels, center="mean")


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (ts.symmetry_screen, "call symmetry_test"),
        (ts.zeta, "read symmetry_test"),
        (lambda x, **groups: ts.power(x, 20, **groups), "call symmetry_test"),
        (lambda x, **groups: ts.knn_overlap(x, x, **groups), "one row of each group"),
        (lambda x, **groups: ts.metrics.StreamingSymmetryTest()(x, **groups), "call symmetry_test"),
    ],
)
def test_a_call_without_groups_names_the_one_to_make(call, instead):
    x, labels = sequences(10, 4)
    with pytest.raises(TypeError, match=f"takes no groups: .*{instead}"):
        call(x, groups=labels)


@pytest.mark.parametrize("same_labels", [True, False])
@pytest.mark.slow
def test_more_rows_of_each_group_do_not_change_isoscore_or_rankme(same_labels):
    marked, runs = [], 20
    for _ in range(runs):
        z = 0.7**0.5 * torch.randn(2, 40, 1, 16) + 0.3**0.5 * torch.randn(2, 40, 15, 16)
        label = torch.arange(40)[:, None].expand(40, 15)
        some, others = (z[0], label) if same_labels else (z[1], label + 40)
        comparison = ts.compare(
            {"some": some[:, :3].flatten(0, 1), "all": z[0].flatten(0, 1)},
            groups={"some": others[:, :3].flatten(), "all": label.flatten()},
        )
        intervals = (comparison.difference(x, "all", "some") for x in ("isoscore", "rankme"))
        marked.append([not low <= 0 <= high for _, low, high in intervals])
    assert torch.tensor(marked).float().mean(0).max() <= 0.05 + 4 * (0.05 * 0.95 / runs) ** 0.5


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
@pytest.mark.parametrize("left", [3, 8, 12])
def test_groups_are_counted_after_zero_rows_are_left_out(left):
    labels = torch.arange(200).repeat_interleave(5)
    comparison = ts.compare({"x": torch.randn(1000, 8) * (labels < left)[:, None]}, groups=labels)
    assert comparison.n_groups == [left if left >= 8 else 200]
    assert comparison.scores["effective_dimension"] >= 1
    assert all(error.isfinite() for error in comparison.standard_errors.values())
