import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchsphere as ts

from .. import reference
from ..reference import PROFILES, assert_mean, stretched, twins_of


def pair(n, d=3):
    x = stretched(n, d, dtype=torch.float64)
    return x, twins_of(x)


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize(("n", "fold"), [(8, None), (29, 7), (300, 6)])
def test_enumeration_matches_really_swapping_the_rows(kernel, n, fold, device):
    x, twins = pair(n)
    swaps = reference.all_swaps(x, twins, 1.5, kernel, fold)
    result = ts.symmetry_test(
        x.to(device), augmented=twins.to(device), bandwidth=1.5, kernel=kernel, fold_size=fold or n
    )
    assert result.pvalue.device.type == device.type
    assert float(result.statistic) == pytest.approx(swaps[0])
    assert float(result.pvalue) == np.mean(swaps >= swaps[0] - 1e-14)
    assert float(result.zscore) == pytest.approx(swaps[0] / swaps.std())
    null = result.null_distribution.cpu().repeat(2).sort().values
    np.testing.assert_allclose(null, np.sort(swaps), atol=1e-14)
    for alpha in (0.05, 0.25):
        expected = np.quantile(swaps, 1 - alpha, method="inverted_cdf")
        assert float(result.critical_value(alpha)) == pytest.approx(expected)


def test_several_bandwidths_share_their_swaps():
    x, twins = pair(9)
    sigmas = reference.median_rule(x) * np.array([1, 0.5, 0.25])
    swaps = np.stack([reference.all_swaps(x, twins, sigma) for sigma in sigmas])
    scores = np.log(np.exp(swaps / swaps.std(1, keepdims=True)).sum(0))
    for bandwidth, order in [("multi", [0, 1, 2]), (list(sigmas[[1, 2, 0]]), [1, 2, 0])]:
        result = ts.symmetry_test(x, augmented=twins, bandwidth=bandwidth, statistic="zeta")
        np.testing.assert_allclose(result.bandwidth, sigmas[order])
        np.testing.assert_allclose(result.zeta, swaps[order, 0])
        assert float(result.statistic) == pytest.approx(scores[0])
        assert float(result.pvalue) == np.mean(scores >= scores[0] - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", PROFILES)
def test_large_samples_match_the_dense_matrix(kernel):
    x, twins = pair(4200 if kernel == "gaussian" else 700)
    result = ts.symmetry_test(x, augmented=twins, kernel=kernel)
    for k in (0, 2):
        g = reference.g_matrix(x, twins, float(result.bandwidth[k]), kernel)
        means = g.sum(1) / (len(x) - 1)
        assert float(result.zeta[k]) == pytest.approx(means.mean())
        assert float(result.standard_error[k]) == pytest.approx(2 * means.std() / len(x) ** 0.5)


@pytest.mark.slow
def test_large_float32_tiles_keep_their_precision():
    """These tiles go through oneDNN on some processors."""
    x, twins = pair(4200, 64)
    expected = ts.symmetry_test(x, augmented=twins, generator=0)
    with torch.autocast("cpu"):
        found = ts.symmetry_test(x.float(), augmented=twins.float(), generator=0)
    np.testing.assert_allclose(found.zscore, expected.zscore, atol=1e-3)


def test_random_swaps_have_the_law_of_real_ones():
    x, twins = pair(200)
    g, signs = (
        reference.g_matrix(x, twins, 1.0),
        np.random.default_rng(0).choice([-1, 1], (4000, 200)),
    )
    expected = ((signs @ g) * signs).sum(1) / (200 * 199)
    result = ts.symmetry_test(x, augmented=twins, bandwidth=1.0, n_resamples=4000)
    assert stats.ks_2samp(result.null_distribution, expected).pvalue > 1e-4
    assert_mean(result.null_distribution**2, 2 * (g**2).sum() / (200 * 199) ** 2)


def test_pvalue_statistic_and_critical_value_agree():
    result = ts.symmetry_test(stretched(3, 100, 30, 3, by=1.8), n_resamples=199)
    assert result.pvalue.shape == result.statistic.shape == (3, 100)
    assert result.zeta.shape == result.zscore.shape == result.bandwidth.shape == (3, 100, 3)
    reached = (result.null_distribution >= result.statistic[..., None]).sum(-1)
    assert torch.equal(result.pvalue, (1 + reached.double()) / 200)
    assert torch.equal(result.pvalue <= 0.05, result.statistic > result.critical_value())
    assert "300 data sets" in repr(result)


def test_a_batch_is_tested_as_its_data_sets_are_alone():
    x = stretched(50, 300, 3, dtype=torch.float64) * torch.rand(50, 1, 1)
    center, sigma = torch.randn(50, 3).double(), torch.rand(50, 2) + 1
    twins = twins_of(x - center[:, None])
    together = ts.symmetry_test(x, augmented=twins, center=center, bandwidth=sigma)
    for i in (0, 49):
        alone = ts.symmetry_test(x[i] - center[i], augmented=twins[i], bandwidth=sigma[i].tolist())
        torch.testing.assert_close(together.zscore[i], alone.zscore)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bandwidth", ["multi", "median"])
def test_where_all_resamples_tie_the_pvalue_is_one(dtype, bandwidth):
    x = torch.randn(700, 37, dtype=dtype)
    assert ts.symmetry_test(x, augmented=x, bandwidth=bandwidth).pvalue == 1
    x[1:] = 0
    for method in ("swap", "rotation"):
        for rows in (x[:50], x[1:50]):
            result = ts.symmetry_test(rows, bandwidth=bandwidth, method=method)
            assert result.pvalue == 1
            assert not result.zscore.any()


def test_rounding_does_not_break_ties():
    """Four rows matter, so an eighth of all swaps give exactly the observed value."""
    x = torch.zeros(100, 10, 5)
    x[:, :4] = 5 + torch.rand(100, 4, 5)
    result = ts.symmetry_test(x, symmetry="central")
    assert result.pvalue.unique().tolist() == [1 / 8]


@pytest.mark.parametrize("center", [None, "differences"])
@pytest.mark.parametrize("scale", [1e-36, 1e-15, 1e15, 4e37])
def test_units_do_not_matter(center, scale):
    x = stretched(80, 8, by=1.5)
    expected = ts.symmetry_test(x, center=center, generator=0)
    found = ts.symmetry_test(x * scale, center=center, generator=0)
    assert found.pvalue == expected.pvalue
    torch.testing.assert_close(found.zscore, expected.zscore, rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", ["swap", "rotation"])
def test_seeds_repeat_and_nothing_else_is_touched(method, device):
    x = torch.randn(60, 4, device=device, requires_grad=True)
    before, state = x.detach().clone(), torch.get_rng_state()
    first = ts.symmetry_test(x, method=method, generator=1)
    with torch.autocast(device.type, torch.bfloat16):
        second = ts.symmetry_test(x, method=method, generator=1)
    assert torch.equal(first.null_distribution, second.null_distribution)
    generator = torch.Generator(device).manual_seed(1)
    third, fourth = (ts.symmetry_test(x, method=method, generator=generator) for _ in range(2))
    assert not torch.equal(third.null_distribution, fourth.null_distribution)
    assert torch.equal(x, before)
    assert torch.equal(state, torch.get_rng_state())
    assert not first.zeta.requires_grad


def test_differences_are_formed_before_any_downcast():
    x = stretched(200, 3, dtype=torch.float64).mul(1000).round()
    expected = ts.symmetry_test(x, center="differences", generator=0)
    found = ts.symmetry_test((x + 1e13).long(), center="differences", generator=0)
    torch.testing.assert_close(found.zeta, expected.zeta)


def test_differences_pair_sorted_rows_at_random():
    x = torch.randn(200, 2)
    x[100:, 0] += 12
    for rows in (x, x.view(2, 100, 2).transpose(0, 1).flatten(0, 1)):
        assert ts.symmetry_test(rows, center="differences").pvalue == 0.001


@pytest.mark.parametrize("center", ["mean", "median"])
@pytest.mark.filterwarnings("ignore:the rows were centered")  # the reference passes their mean
def test_estimated_centers_warn_and_match_an_optimiser(center):
    x = stretched(60, 3, dtype=torch.float64).exp()
    point = x.mean(0)
    if center == "median":
        total = lambda c: np.linalg.norm(x.numpy() - c, axis=1).sum()  # noqa: E731
        point = torch.tensor(optimize.minimize(total, point, tol=1e-12).x)
    with pytest.warns(ts.SymmetryWarning, match="rate is not guaranteed") as caught:
        found = ts.symmetry_test(x, center=center, statistic="zeta", generator=0)
    assert caught[0].filename == __file__
    assert not found.exact
    expected = ts.symmetry_test(x, center=point, generator=0)
    torch.testing.assert_close(found.zeta, expected.zeta, rtol=1e-4, atol=1e-7)


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
def test_the_spatial_median_can_be_a_row():
    x = torch.cat([torch.ones(30, 2), 5 + torch.randn(20, 2)]).double()
    found = ts.symmetry_test(x, center="median", bandwidth=3.0, generator=0)
    expected = ts.symmetry_test(x - 1, bandwidth=3.0, generator=0)
    torch.testing.assert_close(found.zeta, expected.zeta, rtol=1e-4, atol=0)


def test_blocks_count_exactly_the_pairs_inside_them():
    """Any two of these rows have the same term, so the mean over any set of pairs is known."""
    x = torch.eye(1100, dtype=torch.float64) + 0.01
    term = 2 * math.exp(-1) - 2 * math.exp(-(2 + 4 * 0.02 + 4 * 0.11) / 2)
    for block in (2, 7, 512, 600):
        result = ts.symmetry_test(x, augmented=-x, bandwidth=1.0, block_size=block, n_resamples=19)
        assert float(result.zeta) == pytest.approx(term)


@pytest.mark.parametrize("block", [2, 16, 70])
def test_blocks_are_unbiased_for_rows_sorted_by_class(block):
    x = torch.randn(100, 3)
    x[:50, 0] += 2
    x[50:, 0] -= 2
    for method, repeats in (("swap", 600), ("rotation", 100)):
        result = ts.symmetry_test(
            x.expand(repeats, -1, -1),
            method=method,
            block_size=block,
            bandwidth=2.0,
            n_resamples=19,
        )
        assert_mean(result.zeta[:, 0], ts.zeta(x, bandwidth=2.0, estimator="analytic"))


def test_the_last_short_block_is_used():
    """Only two rows are not zero. In blocks of 6 and 4 they meet in 21 of 45 orders."""
    x = torch.zeros(3000, 10, 2)
    x[:, :2] = 1
    result = ts.symmetry_test(x, symmetry="central", block_size=6, bandwidth=1.0, n_resamples=19)
    assert_mean(result.zeta[:, 0] > 0, 21 / 45)


def test_a_block_of_all_rows_is_the_full_test():
    x = stretched(90, 3)
    full, block = (ts.symmetry_test(x, block_size=size, generator=0) for size in (None, 500))
    assert torch.equal(full.null_distribution, block.null_distribution)


def test_blocks_detect_one_stretched_axis_in_many_rows():
    assert ts.symmetry_test(stretched(40_000, 32, by=1.5), block_size=512).pvalue == 0.001
