import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere._base.precision import full_precision

from .. import reference
from ..reference import PROFILES, assert_mean, stretched, twins_of

ESTIMATORS = ["paired", "analytic"]


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize(("n", "d"), [(2, 2), (9, 40), (600, 3)])
def test_matches_the_definition(kernel, n, d, device):
    x = stretched(n, d, dtype=torch.float64)
    twins = twins_of(x)
    for bandwidth, sigma in [(1.3, 1.3), ("paper", d**0.5), ("median", reference.median_rule(x))]:
        found = ts.zeta(
            x.to(device), bandwidth=bandwidth, kernel=kernel, augmented=twins.to(device)
        )
        assert found.device.type == device.type
        assert float(found) == pytest.approx(reference.zeta(x, twins, sigma, kernel), abs=1e-13)


def test_median_rule_ignores_zero_rows():
    x = stretched(30, 3, dtype=torch.float64)
    x[:19] = 0
    twins = twins_of(x)
    expected = reference.zeta(x, twins, reference.median_rule(x))
    assert float(ts.zeta(x, augmented=twins)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_leading_dimensions_are_separate_data_sets(estimator):
    x = stretched(4, 5, 200, 3, dtype=torch.float64) * torch.rand(4, 5, 1, 1)
    twins = twins_of(x) if estimator == "paired" else None
    for bandwidth in ("median", torch.rand(4, 5) + 0.5):
        together = ts.zeta(x, bandwidth=bandwidth, estimator=estimator, augmented=twins)
        for i in [(0, 0), (3, 4)]:
            alone = ts.zeta(
                x[i],
                bandwidth=bandwidth if isinstance(bandwidth, str) else bandwidth[i],
                estimator=estimator,
                augmented=None if twins is None else twins[i],
            )
            torch.testing.assert_close(together[i], alone)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kernel", [*PROFILES, lambda q: (1 + q / 2) ** -2])
@pytest.mark.parametrize("shape", [(2, 6, 3), (300, 5)])
def test_gradcheck(estimator, kernel, shape):
    x = stretched(*shape, dtype=torch.float64).requires_grad_()
    sigma = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    options = {"kernel": kernel, "estimator": estimator, "generator": 1}
    check = {"fast_mode": shape[0] > 2, "atol": 1e-9, "rtol": 1e-4}
    assert torch.autograd.gradcheck(lambda x: ts.zeta(x, **options), x, **check)
    assert torch.autograd.gradcheck(
        lambda x, s: ts.zeta(x, bandwidth=s, **options), (x, sigma), **check
    )


def test_gradcheck_through_given_twins():
    x, twins = torch.randn(2, 5, 3, dtype=torch.float64).unbind()
    inputs = (x.clone().requires_grad_(), twins.clone().requires_grad_())
    assert torch.autograd.gradcheck(lambda x, twins: ts.zeta(x, augmented=twins), inputs)


def test_second_derivatives_are_refused_rather_than_wrong():
    x = torch.randn(8, 3, requires_grad=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(ts.zeta(x), x, create_graph=True)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("scale", [1e-36, 1e-20, 1e20, 3e37])
def test_units_do_not_matter(estimator, scale):
    x = stretched(100, 16)
    expected = ts.zeta(x, estimator=estimator, generator=0)
    found = ts.zeta(x * scale, estimator=estimator, generator=0)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("sigma", [3e3, 0.35])
def test_float32_keeps_its_digits_for_wide_and_narrow_kernels(estimator, kernel, sigma):
    x = stretched(100, 8) + 0.5
    options = {"bandwidth": sigma, "kernel": kernel, "estimator": estimator, "generator": 0}
    assert float(ts.zeta(x, **options)) == pytest.approx(
        float(ts.zeta(x.double(), **options)), rel=1e-3, abs=0
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_autocast_and_matmul_precision_change_nothing(estimator, device):
    def run():
        z = x.clone().requires_grad_()
        value = ts.zeta(z, estimator=estimator, generator=0)
        return value, torch.autograd.grad(value, z)[0]

    x = stretched(200, 32, device=device)
    expected = run()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            found = run()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_tf32_is_off_during_a_cuda_call_and_back_afterwards():
    torch.set_float32_matmul_precision("high")
    try:
        with full_precision(torch.device("cuda")):
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kernel", [*PROFILES, lambda q: (-q.sqrt()).exp()])
@pytest.mark.parametrize("n", [10, 150])
def test_duplicate_zero_and_far_rows_have_finite_gradients(estimator, kernel, n):
    x = torch.randn(3, n, 6)
    x[0, 1:4], x[0, 4:7], x[0, 7], x[1], x[2] = x[0, 0], 0, 1e30, 0, 1
    before = x.clone()
    value = ts.zeta(x.requires_grad_(), estimator=estimator, kernel=kernel)
    value.sum().backward()
    assert value.isfinite().all()
    assert x.grad.abs().max() < 10
    assert torch.equal(x, before)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("bandwidth", ["median", 1.0])
def test_nan_propagates_to_its_own_data_set(estimator, bad, bandwidth):
    x = torch.randn(2, 80, 6)
    x[0, 3, 1] = bad
    assert ts.zeta(x, estimator=estimator, bandwidth=bandwidth).isnan().tolist() == [True, False]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_never_waits_for_the_device(estimator):
    x = torch.empty(2, 300, 8, device="meta", requires_grad=True)
    for bandwidth in ("median", "paper", torch.ones((), device="meta")):
        ts.zeta(x, bandwidth=bandwidth, estimator=estimator, generator=0).sum().backward()
    assert x.grad.is_meta


@pytest.mark.parametrize("generator", [0, torch.Generator()])
def test_the_seed_of_the_data_does_not_make_twins_equal_their_rows(generator):
    x = torch.randn(200, 4)
    if isinstance(generator, torch.Generator):
        generator.manual_seed(0)
    state = torch.get_rng_state()
    assert ts.zeta(x, generator=generator).abs() > 1e-6
    assert torch.equal(state, torch.get_rng_state())


def test_a_seed_gives_the_twins_of_the_test():
    x = stretched(300, 4)
    result = ts.symmetry_test(x, bandwidth="median", generator=5)
    torch.testing.assert_close(ts.zeta(x, generator=5), result.zeta[0])


@pytest.mark.parametrize("d", [2, 3, 16, 255, 8192])
def test_mean_gaussian_kernel_against_high_precision(d):
    radii = [0, 1e-6, 1e-2, 0.5, 1.4, 5.5, 6, 30] + ([1e3, 1e3 + 0.5] if d < 100 else [])
    check_mean_kernel([(r, s) for r in radii for s in radii if r <= s], d, "gaussian")


@pytest.mark.parametrize("kernel", ["laplace", "inverse_quadratic"])
@pytest.mark.parametrize("d", [2, 5, 8192])
def test_mean_of_other_kernels_against_high_precision(kernel, d):
    check_mean_kernel([(1e-4, 1e-3), (1, 1), (0.1, 7), (300, 300)], d, kernel)


def check_mean_kernel(pairs, d, kernel):
    """For two orthogonal rows, the analytic estimate is K − K̄."""
    x = torch.zeros(len(pairs), 2, d, dtype=torch.float64)
    x[:, 0, 0], x[:, 1, 1] = torch.tensor(pairs, dtype=torch.float64).T
    found = PROFILES[kernel](np.hypot(*np.array(pairs).T))
    found -= ts.zeta(x, bandwidth=1.0, kernel=kernel, estimator="analytic").numpy()
    expected = [reference.mean_kernel(r, s, d, kernel) for r, s in pairs]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("d", "tolerance"), [(2, 1e-5), (3, 3e-7), (12, 1e-9)])
@pytest.mark.parametrize("law", ["cauchy", "six decades", "unit"])
def test_interpolation_over_the_radii(d, tolerance, law):
    from scipy.special import gammaln, ive

    n = 700
    x = torch.nn.functional.normalize(torch.randn(n, d, dtype=torch.float64))
    x *= {
        "cauchy": torch.randn(n, 1) / torch.randn(n, 1),
        "six decades": 10 ** (6 * torch.rand(n, 1) - 3),
        "unit": 1,
    }[law]
    r, order = x.norm(dim=-1).numpy(), d / 2 - 1
    product = np.outer(r, r)
    bessel = ive(order, product) * np.exp(gammaln(d / 2) - order * np.log(product / 2))
    terms = reference.gram(x, x, 1) - bessel * np.exp(-(np.subtract.outer(r, r) ** 2) / 2)
    expected = (terms.sum() - terms.trace()) / (n * (n - 1))
    found = ts.zeta(x, bandwidth=1.0, estimator="analytic")
    assert float(found) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("kernel", PROFILES)
def test_analytic_is_the_mean_of_paired(kernel):
    x = stretched(80, 5) / torch.randn(80, 1).abs().sqrt()
    paired = ts.zeta(x.expand(2000, -1, -1), kernel=kernel)
    assert_mean(paired, ts.zeta(x, kernel=kernel, estimator="analytic"))


def test_a_kernel_function_matches_the_built_in_one():
    x = stretched(60, 3, dtype=torch.float64)
    for estimator in ESTIMATORS:
        own = ts.zeta(x, kernel=lambda q: 1 / (1 + q), estimator=estimator, generator=0)
        built_in = ts.zeta(x, kernel="inverse_quadratic", estimator=estimator, generator=0)
        torch.testing.assert_close(own, built_in)


@pytest.mark.parametrize("function", [ts.zeta, ts.SphericalLoss()])
def test_backward_keeps_no_pairwise_matrix(function):
    x, kept = torch.randn(3000, 16, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.numel()) or t, lambda t: t
    ):
        function(x)
    assert 0 < sum(kept) < len(x) ** 2 / 5
