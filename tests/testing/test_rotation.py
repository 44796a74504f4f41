import numpy as np
import pytest
import torch
from scipy import stats

import torchsphere as ts

from .. import reference
from ..reference import PROFILES, assert_mean, stretched, twins_of


@pytest.mark.parametrize("kernel", PROFILES)
def test_reports_the_analytic_estimate(kernel, device):
    x = stretched(2, 300, 6, dtype=torch.float64, device=device)
    result = ts.symmetry_test(x, method="rotation", kernel=kernel, n_resamples=19)
    for k in range(3):
        expected = ts.zeta(x, bandwidth=result.bandwidth[:, k], kernel=kernel, estimator="analytic")
        torch.testing.assert_close(result.zeta[:, k], expected)
    assert (result.pvalue == 0.05).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(12, 3), (6, 7), (8, 200), (110, 5)])
def test_resamples_have_the_law_of_really_rotated_rows(n, d):
    x = stretched(n, d, dtype=torch.float64) * torch.rand(n, 1)
    sigma = reference.median_rule(x)
    result = ts.symmetry_test(x, method="rotation", bandwidth=sigma, n_resamples=4000)

    def mean_kernel(rows):
        return (reference.gram(rows, rows, sigma).sum() - n) / (n * (n - 1))

    rotated = np.array([mean_kernel(twins_of(x)) for _ in range(2000)]) - mean_kernel(x)
    assert stats.ks_2samp(result.null_distribution - result.statistic, rotated).pvalue > 1e-4
    assert_mean(result.null_distribution, 0)
    assert_mean(result.null_distribution**2, (result.zeta / result.zscore) ** 2)


def test_early_stopping_follows_besag_and_clifford():
    x = torch.cat([torch.randn(40, 30, 3), stretched(5, 30, 3, by=20)])
    result = ts.symmetry_test(x, method="rotation", stop_after=5, n_resamples=199)
    stopped = 0
    for p, null, statistic, drawn in zip(
        result.pvalue, result.null_distribution, result.statistic, result.n_resamples, strict=True
    ):
        reached = null[:drawn] >= statistic
        assert null[drawn:].isnan().all()
        if reached.sum() == 5:
            assert reached[-1]
            assert float(p) == 5 / int(drawn)
            stopped += 1
        else:
            assert drawn == 199
            assert float(p) == (int(reached.sum()) + 1) / 200
    assert 30 < stopped <= 40
    assert result.critical_value().isfinite().all()


@pytest.mark.parametrize("center", ["mean", "median"])
def test_estimated_centers(center):
    with pytest.warns(ts.SymmetryWarning, match="not guaranteed"):
        result = ts.symmetry_test(
            stretched(150, 3, by=3) + 9, method="rotation", center=center, statistic="zeta"
        )
    assert result.pvalue == 0.001
