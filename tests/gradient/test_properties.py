"""Whatever the shape, type, scale and options: a valid result or a clear error."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsphere as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
QUICK = settings(derandomize=True, deadline=None, max_examples=250, database=None)

KERNELS = st.sampled_from(["gaussian", "laplace", "inverse_quadratic"])
BANDWIDTHS = st.sampled_from(["median", "paper", 1e-30, 1e-3, 1.0, 1e30])
CENTERS = st.sampled_from([None, "differences", "median", "mean"])


@st.composite
def data(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    batch = draw(st.sampled_from([(), (), (1,), (2, 2)]))
    shape = (*batch, draw(st.sampled_from([2, 3, 5, 9, 30, 70])), draw(st.sampled_from([2, 5, 40])))
    x = torch.randn(shape, generator=generator, dtype=torch.float64)
    radii = torch.randn(*shape[:-1], 1, generator=generator, dtype=torch.float64)
    x = draw(
        st.sampled_from([x, x * 0, x * 0 + 1, x.round(), x * (radii > 0), x / radii**9, x + 1e6])
    )
    dtype = draw(st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]))
    largest = min(torch.finfo(dtype).max, 1e150)
    scale = draw(st.sampled_from([1, 1, 1e-3, 1e3, 1 / largest, largest]))
    return (x * scale).clamp(-largest, largest).to(dtype)


def attempt(function, *args, **options):
    """The result, or `None` after an error that the package raised itself."""
    try:
        return function(*args, **options)
    except ValueError as error:
        expected = ("at least", "spherical symmetry only", "centrally", "applies to", "differ by")
        if not any(words in str(error) for words in expected):
            raise
        return None


@pytest.mark.slow
@QUICK
@given(
    data(),
    st.one_of(
        st.fixed_dictionaries(
            {"method": st.just("rotation")}, optional={"stop_after": st.integers(1, 30)}
        ),
        st.fixed_dictionaries(
            {},
            optional={
                "symmetry": st.sampled_from(["central", "angular", "coordinate", "exchangeable"]),
                "fold_size": st.integers(2, 20),
            },
        ),
    ),
    st.fixed_dictionaries(
        {"center": CENTERS, "kernel": KERNELS, "n_resamples": st.integers(1, 40)},
        optional={
            "bandwidth": st.one_of(BANDWIDTHS, st.lists(BANDWIDTHS, min_size=1, max_size=3)),
            "block_size": st.integers(2, 40),
        },
    ),
)
def test_symmetry_test(x, method, options):
    result = attempt(ts.symmetry_test, x, generator=0, **method, **options)
    if result is not None:
        assert result.pvalue.shape == x.shape[:-2]
        assert ((result.pvalue > 0) & (result.pvalue <= 1)).all()
        for field in (result.statistic, result.zeta, result.zscore, result.standard_error):
            assert field.isfinite().all()
        assert result.critical_value().isfinite().all()
        assert "nan" not in repr(result)


@settings(QUICK, max_examples=30)
@given(data(), CENTERS, KERNELS)
def test_learned_bandwidth(x, center, kernel):
    result = attempt(ts.symmetry_test, x, bandwidth="learned", center=center, kernel=kernel)
    assert result is None or ((result.pvalue > 0) & result.zeta[..., 0].isfinite()).all()


@settings(QUICK, max_examples=150)
@given(data(), BANDWIDTHS, KERNELS, st.sampled_from(["paired", "analytic"]))
def test_zeta(x, bandwidth, kernel, estimator):
    value = ts.zeta(x, bandwidth=bandwidth, kernel=kernel, estimator=estimator, generator=0)
    assert value.shape == x.shape[:-2]
    assert (value.abs() <= 2.001).all()


@pytest.mark.slow
@settings(QUICK, max_examples=100)
@given(data(), CENTERS, BANDWIDTHS, KERNELS)
def test_explain(x, center, bandwidth, kernel):
    found = attempt(ts.explain, x, center=center, bandwidth=bandwidth, kernel=kernel)
    if found is not None:
        assert not any(t.isnan().any() for name, t in vars(found).items() if name[0] != "_")
        assert "nan" not in repr(found)


@settings(QUICK, max_examples=150)
@given(
    data(), KERNELS, st.sampled_from(["auto", None, 1.0]), st.sampled_from(["paired", "analytic"])
)
def test_loss(x, kernel, radius, estimator):
    z = x.double().clamp(-1e15, 1e15).to(x.dtype).requires_grad_()
    loss = ts.SphericalLoss(kernel=kernel, radius=radius, estimator=estimator)(z)
    loss.backward()
    assert loss.isfinite()
    assert not z.grad.isnan().any()
