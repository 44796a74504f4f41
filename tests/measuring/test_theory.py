"""What the paper proves, and the population value for Gaussian laws."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchsphere as ts

from ..reference import ERRORS, assert_mean, stretched, twins_of

COVARIANCE = torch.diag(torch.tensor([9.0, 1.0, 1.0]))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["paired", "analytic"])
@pytest.mark.parametrize("variances", [[9.0, 1, 1], [3.0, 0, 0, 0], [1.0] * 5, [200.0] + [1] * 63])
def test_estimates_are_unbiased_for_the_gaussian_value(estimator, variances):
    variances = torch.tensor(variances)
    x = torch.randn(4000, 10, len(variances)) * variances.sqrt()
    found = ts.zeta(x, bandwidth="paper", estimator=estimator)
    assert_mean(found, ts.gaussian_zeta(variances.diag()))


def test_rotation_invariance():
    x = stretched(100, 5, dtype=torch.float64)
    twins, turn = twins_of(x), torch.tensor(stats.ortho_group.rvs(5, random_state=0))
    torch.testing.assert_close(
        ts.zeta(x @ turn, augmented=twins @ turn), ts.zeta(x, augmented=twins)
    )
    torch.testing.assert_close(*(ts.zeta(rows, estimator="analytic") for rows in (x, x @ turn)))
    torch.testing.assert_close(*(ts.gaussian_zeta(c) for c in (x.T.cov(), (x @ turn).T.cov())))


@pytest.mark.parametrize("delta", [0.3, 0.6])
def test_spherical_contamination_scales_zeta_by_a_square(delta):
    spherical = torch.randn(4000, 40, 3) / torch.randn(4000, 40, 1)
    x = torch.where(torch.rand(4000, 40, 1) < delta, spherical, stretched(4000, 40, 3, by=3))
    assert_mean(ts.zeta(x, bandwidth="paper"), (1 - delta) ** 2 * ts.gaussian_zeta(COVARIANCE))


@pytest.mark.parametrize(("n", "alpha"), [(10, 0.5), (60, 0.05), (400, 0.05)])
def test_the_critical_value_obeys_lemma_2_4(n, alpha):
    x = torch.randn(20, n, 3) * torch.logspace(-3, 0, 20)[:, None, None] + 3
    critical = ts.symmetry_test(x, bandwidth="paper").critical_value(alpha)
    assert (critical <= 2 / (alpha * (n - 1))).all()


@pytest.mark.parametrize(
    ("options", "m"), [({}, 800), ({"method": "rotation", "n_resamples": 1}, 300)]
)
@pytest.mark.filterwarnings("ignore:with 1 resamples")
@pytest.mark.slow
def test_the_confidence_interval_covers(options, m):
    covariance = torch.diag(torch.tensor([36.0, 1, 0.01]))
    x = torch.randn(m, 400, 3) * covariance.diag().sqrt()
    result = ts.symmetry_test(x, bandwidth=3.0, **{"n_resamples": 19} | options)
    low, high = result.confidence_interval(0.9)
    truth = ts.gaussian_zeta(covariance, bandwidth=3.0)
    covered = float(((low <= truth) & (truth <= high)).float().mean())
    assert abs(covered - 0.9) <= ERRORS * math.sqrt(0.9 * 0.1 / m)


@pytest.mark.parametrize(("a", "b"), [(2, 0), (4, 1), (1e-2, 1e-3), (300, 0.5)])
def test_gaussian_zeta_against_the_appendix_in_the_plane(a, b):
    """There the Haar integral is over one angle."""

    def integrand(angle):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return np.linalg.det(np.eye(2) + covariance + turn @ covariance @ turn.T) ** -0.5

    covariance = np.diag([a, b]).astype(float)
    mean = integrate.quad(integrand, 0, np.pi / 2, epsabs=1e-13, epsrel=1e-13)[0] / (np.pi / 2)
    found = ts.gaussian_zeta(covariance, bandwidth=1.0)
    assert float(found) == pytest.approx(integrand(0) - mean, abs=1e-12)


def test_gaussian_zeta_in_1024_dimensions():
    """For rank one, the Haar integral is over the squared cosine, which has a beta law."""
    d, variance = 1024, 3000.0
    covariance = torch.zeros(2, d, d, dtype=torch.float64)
    covariance[0, 0, 0], covariance[1] = variance, 7 * torch.eye(d)
    t, weights = special.roots_jacobi(40, (d - 3) / 2, -0.5)
    scaled = variance / d
    determinants = (1 + scaled) ** 2 - scaled**2 * (1 + t) / 2
    expected = (1 + 2 * scaled) ** -0.5 - np.average(determinants**-0.5, weights=weights)
    np.testing.assert_allclose(ts.gaussian_zeta(covariance), [expected, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        ([[1.0, 2], [0, 1]], {}, "symmetric"),
        ([[1.0, 2], [2, 1]], {}, "positive semi-definite"),
        ([1.0, 2], {}, "shape"),
        ([[math.nan, 0], [0, 1]], {}, "NaN"),
        ([[1.0, 0], [0, 1]], {"bandwidth": "median"}, "use 'paper' or a positive number"),
        ([[1.0, 0], [0, 1]], {"bandwidth": 1e-9}, "too narrow"),
    ],
)
def test_gaussian_zeta_refuses(covariance, options, message):
    with pytest.raises(ValueError, match=message):
        ts.gaussian_zeta(covariance, **options)
