import copy
import math
import pickle

import pytest
import torch

import torchsphere as ts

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
        ts.SphericalAsymmetry().fit(x).test(x)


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
