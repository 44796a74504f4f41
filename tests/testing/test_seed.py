"""The note on the seed, and the rotation test of groups that it may name."""

import pytest
import torch
from scipy import stats

import torchsphere as ts
from benchmarks.groups import series, turned
from torchsphere._base.advice import as_flags

from .. import reference
from ..diagnosing.test_groups import between_groups, sequences
from ..reference import assert_mean


def near_the_edge(test=ts.symmetry_test, n=60, **options):
    """A result with a p-value that the note is for."""
    results = (test(torch.randn(n, 3), n_resamples=99, **options) for _ in range(200))
    return next(result for result in results if result.pvalue <= 0.2)


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, "method='rotation' settles it.", "But"),
        ({"groups": torch.arange(60) // 3}, "method='rotation' settles it.", "But"),
        ({"center": "differences"}, "still draws the pairing", "settles it"),
        ({"center": "differences", "method": "rotation"}, "draws the pairing anew", "settles"),
        ({"symmetry": "coordinate"}, "Choose the seed beforehand", "rotation"),
        ({"groups": torch.arange(60) // 3, "block_size": 30}, "beforehand", "rotation"),
        ({"fold_size": 32}, "beforehand", "rotation"),
        ({"symmetry": "central"}, "", "seed"),
        ({"method": "rotation"}, "", "seed"),
        ({"center": "median"}, "", "seed"),
    ],
)
@pytest.mark.slow
def test_the_note_names_only_what_works(options, said, unsaid):
    result = near_the_edge(**options)
    assert said in repr(result)
    assert unsaid not in repr(result)
    assert result.exact == (options.get("center") != "median")


def test_the_note_has_flags_and_is_absent_from_a_clear_verdict():
    assert "--method rotation settles" in as_flags(near_the_edge(ts.gaussian_test)._in_words())
    assert "seed" not in repr(ts.symmetry_test(torch.randn(100, 3) + 1))
    assert "seed" not in repr(ts.symmetry_test(torch.randn(300, 3) + 3, n_resamples=99))


def test_a_slow_rotation_of_groups_is_not_told_to_use_blocks():
    x, labels = torch.randn(6000, 4), torch.arange(6000) // 10
    with pytest.raises(ts.SymmetryWarning, match="will be slow") as raised:
        ts.symmetry_test(x, groups=labels, method="rotation")
    assert "block_size" not in str(raised.value)


def test_zeta_is_the_analytic_one_between_groups():
    x, labels = sequences(12, 5)
    x = x.double() + 0.2
    terms, pairs = between_groups(x, labels, float(reference.median_rule(x)))
    result = ts.symmetry_test(x, groups=labels, method="rotation", bandwidth="median")
    members = torch.nn.functional.one_hot(labels).double()
    between = members.T @ terms @ members
    assert float(result.statistic) == pytest.approx(float(terms.sum() / pairs), rel=1e-5)
    assert float(result.zscore) == pytest.approx(float(terms.sum() / between.norm() / 2**0.5), 1e-5)


@pytest.mark.slow
def test_resamples_are_distributed_as_the_statistic_of_turned_groups():
    x, labels = sequences(8, 3)
    options = {"groups": labels, "method": "rotation"}
    resamples = ts.symmetry_test(x + 1, **options).null_distribution
    fresh = ts.symmetry_test(turned((x + 1).expand(500, -1, -1), labels), **options, n_resamples=19)
    assert stats.ks_2samp(resamples, fresh.statistic).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "options"),
    [
        (ts.symmetry_test, {}),
        (ts.symmetry_test, {"stop_after": 5, "center": "differences"}),
        (ts.symmetry_test, {"statistic": "zeta"}),
        (ts.gaussian_test, {}),
    ],
)
def test_the_level_with_groups(test, options):
    x, labels = series(800, 10, 4, 3, 0.9)
    result = test(x, groups=labels, method="rotation", n_resamples=99, **options)
    assert_mean((result.pvalue <= 0.05).double(), 0.05)


def test_only_the_resamples_depend_on_the_seed_however_many_groups():
    x, labels = sequences(80, 4)
    a, b = (
        ts.symmetry_test(x + 1, groups=labels, method="rotation", n_resamples=19, generator=seed)
        for seed in (0, 1)
    )
    torch.testing.assert_close(a.parts, b.parts, rtol=1e-3, atol=1e-3)
    assert a.pvalue == 0.05
