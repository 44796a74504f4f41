import copy
import math
import pickle

import pytest
import torch

import torchsphere as ts
from benchmarks.counting import Operators, Reads, as_on_an_accelerator

from ..reference import rejection_rate, stretched


@pytest.mark.parametrize(("rule", "sigma"), [("paper", 2.0), (0.7, 0.7)])
def test_forward_and_test_use_a_multiple_of_the_rule(rule, sigma, device):
    module, x = ts.SphericalAsymmetry(rule).to(device), stretched(2, 50, 4, device=device)
    module.log_multiplier.fill_(math.log(1.5))
    expected = ts.zeta(x, bandwidth=1.5 * sigma, generator=0)
    torch.testing.assert_close(module(x, generator=0), expected)
    torch.testing.assert_close(module.test(x, generator=0).zeta[:, 0], expected)


def test_the_rule_follows_the_centered_rows():
    x = stretched(100, 3) + 50
    found = ts.SphericalAsymmetry().test(x, center="differences", generator=0)
    expected = ts.symmetry_test(x, center="differences", bandwidth="median", generator=0)
    torch.testing.assert_close(found.null_distribution, expected.null_distribution)


def test_the_bandwidth_gets_the_true_gradient():
    module = ts.SphericalAsymmetry(learnable=True, estimator="analytic").double()
    x = stretched(30, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda raw: torch.func.functional_call(module, {"log_multiplier": raw}, x),
        torch.tensor(0.3, dtype=torch.float64, requires_grad=True),
    )
    assert len(list(module.parameters())) == 1
    assert not list(ts.SphericalAsymmetry().parameters())


def test_state_pickling_and_repr():
    module, x = ts.SphericalAsymmetry(learnable=True, kernel="laplace"), stretched(100, 3)
    module.fit(x)
    fixed = ts.SphericalAsymmetry(kernel="laplace")
    fixed.load_state_dict(module.state_dict())
    for other in (fixed, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert other(x, generator=0) == module(x, generator=0)
    assert f"multiplier={module.multiplier.item():.3g}, learnable=True" in repr(module)
    assert module.half()(x.half()).dtype == torch.float32
    assert module.to("meta")(x.to("meta")).is_meta


def spokes(n):
    """Twelve directions in the plane, which only a narrow kernel tells from a circle."""
    angle = torch.randint(12, (n,)) * math.pi / 6 + 0.03 * torch.randn(n)
    return torch.stack([angle.cos(), angle.sin()], -1)


def test_fit_finds_the_bandwidth_with_the_best_score():
    for x, narrow in ((spokes(300), True), (torch.randn(300, 8) + 0.4, False)):
        module = ts.SphericalAsymmetry().fit(x)
        assert (module.multiplier < 0.3) == narrow
        sweep = ts.symmetry_test(
            x,
            method="rotation",
            n_resamples=19,
            bandwidth=[float(module.test(x.flip(0) * 1.0001).bandwidth) * f for f in (1, 0.3, 3)],
        )
        assert sweep.zscore[0] > 0.8 * sweep.zscore.max()


@pytest.mark.parametrize("start", [1e-8, 1e8])
def test_fit_does_not_stall_where_the_kernel_sees_nothing(start):
    x = stretched(200, 4, by=3)
    with torch.inference_mode():
        module = ts.SphericalAsymmetry(start).fit(x)
    assert 0.3 < start * module.multiplier < 10
    assert module.test(stretched(200, 4, by=3)).pvalue == 0.001


def test_testing_the_fitted_rows_warns():
    x = torch.randn(50, 3)
    with pytest.warns(ts.SymmetryWarning, match="fitted on these very rows"):
        assert not ts.SphericalAsymmetry().fit(x).test(x).exact
    assert ts.SphericalAsymmetry().fit(x).test(torch.randn(50, 3)).exact


def test_a_learned_bandwidth_sees_what_the_median_rule_misses():
    x = spokes(30 * 200).view(30, 200, 2)
    assert rejection_rate(ts.symmetry_test(x, bandwidth="learned")) > 0.8
    assert rejection_rate(ts.symmetry_test(x, bandwidth="median")) < 0.3


@pytest.mark.parametrize(
    "options", [{"bandwidth": -1}, {"bandwidth": "multi"}, {"kernel": "x"}, {"estimator": "x"}]
)
def test_options_are_checked_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ts.SphericalAsymmetry(**options)


def dense_zscore(x, sigma):
    """In the plane, the Gaussian kernel's mean over rotations is a Bessel function."""
    r = x.norm(dim=1) / sigma
    mean = (-((r[:, None] - r) ** 2) / 2).exp() * torch.special.i0e(r[:, None] * r)
    q = (x[:, None] - x).square().sum(-1) / sigma**2
    terms = ((-q / 2).exp() - mean) * (1 - torch.eye(len(x)))
    return terms.sum() / (2 * terms.square().sum()).sqrt()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30,), (2, 30, 120), (1200,)], ids=str)
@pytest.mark.parametrize("sigma", [0.3, 3.0])
def test_the_zscore_and_its_gradients(shape, sigma):
    module = ts.SphericalAsymmetry(sigma, learnable=True).double()
    x = stretched(*shape, 2, dtype=torch.float64).requires_grad_()
    sets = x.view(-1, shape[-1], 2)
    expected = torch.stack([dense_zscore(one, sigma * module.multiplier) for one in sets])
    found = module.zscore(x)
    assert found.shape == shape[:-1]
    values = (found.flatten(), expected)
    torch.testing.assert_close(*values, rtol=1e-4, atol=1e-5)
    slopes = (torch.autograd.grad(v.sum(), (x, module.log_multiplier)) for v in values)
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-4)


def test_the_zscore_keeps_no_matrix_of_pairs_and_reads_nothing():
    module, x = ts.SphericalAsymmetry(learnable=True), torch.randn(4500, 3, requires_grad=True)
    with Reads() as reads, Operators() as seen:
        module.zscore(x).backward()
    assert (reads.count, seen.peak < 4 * len(x) ** 2) == (0, True)


@pytest.mark.slow
def test_adam_on_the_zscore_ends_where_fit_does():
    x, module = spokes(200), ts.SphericalAsymmetry(learnable=True)
    optimizer = torch.optim.Adam(module.parameters(), 0.1, maximize=True)
    module.log_multiplier.data.fill_(-1)
    for _ in range(80):
        optimizer.zero_grad()
        module.zscore(x).backward()
        optimizer.step()
    found, fitted = (m.zscore(x).item() for m in (module, ts.SphericalAsymmetry().fit(x)))
    assert found == pytest.approx(fitted, rel=0.02)


@pytest.mark.parametrize("estimator", ["paired", "analytic"])
def test_wide_kernels_stay_accurate_and_no_accelerator_is_read(estimator):
    x, options = stretched(60, 3), {"generator": 0}
    module = ts.SphericalAsymmetry(estimator=estimator)
    module.log_multiplier.fill_(8)
    expected = module(x.double(), **options)
    assert module(x, **options) == pytest.approx(float(expected), rel=1e-3)
    with as_on_an_accelerator(), Reads() as reads:
        found = module(x, **options)
    assert (reads.count, found) == (0, pytest.approx(float(expected), rel=1e-3))


MEASURES = {
    "paired": lambda x: ts.zeta(x, generator=0),
    "analytic": lambda x: ts.zeta(x, estimator="analytic"),
    "module": ts.SphericalAsymmetry(estimator="analytic"),
}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_gives_values_and_it_and_forward_mode_refuse_derivatives(name):
    measure, x = MEASURES[name], stretched(3, 40, 6).requires_grad_()
    values = torch.vmap(measure, randomness="same")(x)
    torch.testing.assert_close(values, torch.stack([*map(measure, x)]))
    with pytest.raises(RuntimeError, match="under vmap"):
        values.sum().backward()
    with pytest.raises(RuntimeError, match="forward mode"):
        torch.func.jvp(measure, (x[0].detach(),), (x[1].detach(),))


def test_wrong_copies_warn_and_are_not_exact():
    x = torch.randn(100, 4)
    with pytest.warns(ts.SymmetryWarning, match="not exact"):
        result = ts.symmetry_test(x, augmented=3 * x.flip(0))
    assert (result.exact, "not exact" in str(result)) == (False, True)
    assert ts.symmetry_test(x).exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_compiled_vmap_has_the_right_gradient():
    measure, x = MEASURES["analytic"], stretched(3, 40, 6).requires_grad_()
    values = torch.compile(torch.vmap(measure), backend="aot_eager")(x), measure(x)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), x) for value in values))
