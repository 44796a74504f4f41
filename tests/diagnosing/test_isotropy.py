import itertools

import numpy as np
import pytest
import torch
from IsoScore.IsoScore import IsoScore
from scipy import linalg
from torch.nn.functional import layer_norm, normalize

import torchsphere as ts

from ..reference import assert_mean


@pytest.mark.parametrize(("n", "d"), [(9, 4), (7, 20)])
def test_scores_follow_their_definitions(n, d, device):
    x = torch.randn(n, d).double() * torch.rand(d) + 0.5
    found, u = ts.isotropy(x.to(device)), normalize(x)
    shares = normalize(torch.linalg.svdvals(x), 1, 0)
    quadruples = torch.tensor(list(itertools.permutations(range(n), 4))).T
    a, b, c, e = x[quadruples]
    squares = ((a - b) * (c - e)).sum(1).square().mean() / 4
    assert float(found.mean_cosine) == pytest.approx(float(((u @ u.T).sum() - n) / (n * (n - 1))))
    assert float(found.effective_dimension) == pytest.approx(
        min(d, float(x.var(0).sum() ** 2 / squares))
    )
    assert float(found.rankme) == pytest.approx(float(torch.special.entr(shares).sum().exp()))


def test_isoscore_is_that_of_its_authors_package():
    x = torch.randn(500, 24).double() @ torch.randn(24, 24).double() + 2
    assert float(ts.isotropy(x).isoscore) == pytest.approx(float(IsoScore(x.numpy())), rel=1e-5)


def test_the_effective_dimension_holds_with_fewer_rows_than_dimensions():
    variances = torch.arange(1, 385) ** -0.5
    found = ts.isotropy(torch.randn(30, 200, 384) * variances.sqrt() + 7)
    truth = variances.sum() ** 2 / variances.square().sum()
    assert_mean(found.effective_dimension, truth)
    assert 2 * found.effective_dimension.std() < 0.1 * truth
    assert "30 data sets" in repr(found)


def test_spherical_rows_score_as_their_baseline():
    found = ts.isotropy(torch.randn(1000, 256) * torch.rand(1000, 1))
    for name in ("effective_dimension", "isoscore", "rankme"):
        torch.testing.assert_close(
            getattr(found, name), getattr(found.spherical, name), rtol=0.02, atol=0
        )
    assert found.isoscore < 0.7
    assert "if spherical" in repr(found)


def test_pieces_units_and_batches_change_nothing():
    x = torch.randn(2, 40_000, 32).double() * torch.rand(32) + 1e3
    together = ts.isotropy(x)
    for name in ("mean_cosine", "effective_dimension", "isoscore", "rankme"):
        torch.testing.assert_close(
            getattr(together, name)[1], getattr(ts.isotropy(x[1] * 1e200), name)
        )
    assert ts.isotropy(torch.full((9, 3), 0.1)).effective_dimension == 0
    with pytest.raises(ValueError, match="at least 4 rows"):
        ts.isotropy(x[0, :3])


def steep(n, d=64):
    rotation = torch.linalg.qr(torch.randn(d, d, generator=torch.Generator().manual_seed(1))).Q
    return torch.randn(n, d) / torch.arange(1, d + 1) @ rotation + 3


@pytest.mark.parametrize("n", [5, 40, 64, 66, 5000])
def test_whitening_is_stable_on_new_rows_for_any_number_of_old_ones(n, device):
    new = steep(4000).to(device)
    z = ts.whitening(steep(n).to(device))(new)
    assert 0.3 < z.var(0).mean() < 3
    dimension = ts.isotropy(z).effective_dimension
    assert dimension > (0.95 * 64 if n == 5000 else 0.99 * ts.isotropy(new).effective_dimension)


def test_whitening_without_shrinkage_is_exact_and_drops_the_top_directions():
    x = steep(500, 8).double()
    layer = ts.whitening(x, drop=2, shrinkage=0)
    torch.testing.assert_close(layer(x).T.cov(), torch.eye(6).double())
    np.testing.assert_allclose(layer(x).mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(
        layer.weight @ torch.linalg.eigh(x.T.cov())[1][:, -2:], 0, atol=1e-10
    )
    assert not layer(x).requires_grad


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_whitening_does_not_magnify_rounding(dtype):
    x = layer_norm(torch.randn(900, 16), [16]).to(dtype)
    assert not ts.whitening(x)(x.float())[:, -1].any()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.eye(3), {"drop": 3}, "below d = 3"),
        (torch.eye(3), {"shrinkage": 2}, "from 0 to 1"),
        (torch.eye(3), {"strength": 2}, "strength must be from 0 to 1"),
        (torch.eye(3), {"basis": "zca"}, "unknown basis"),
        (torch.eye(3)[None], {}, "one data set"),
        (torch.ones(5, 3), {}, "nothing to whiten"),
    ],
)
def test_whitening_errors(x, options, message):
    with pytest.raises(ValueError, match=message):
        ts.whitening(x, **options)


@pytest.mark.parametrize("strength", [0, 0.25, 1])
@pytest.mark.parametrize("drop", [0, 2])
def test_strength_and_basis_against_scipy(strength, drop):
    x = steep(500, 8).double()
    covariance, centered = x.T.cov().numpy(), (x - x.mean(0)).numpy()
    top = np.linalg.eigh(covariance)[1][:, 8 - drop :]
    expected = centered @ linalg.fractional_matrix_power(covariance, -strength / 2)
    expected -= expected @ top @ top.T
    options = {"strength": strength, "drop": drop, "shrinkage": 0}
    np.testing.assert_allclose(ts.whitening(x, basis="original", **options)(x), expected, atol=1e-9)
    principal = ts.whitening(x, **options)(x)
    assert principal.shape == (500, 8 - drop)
    np.testing.assert_allclose(principal @ principal.T, expected @ expected.T, atol=1e-8)


def test_no_strength_only_centers_even_constant_columns():
    x, new = steep(100, 8) * (torch.arange(8) > 0), torch.randn(5, 8)
    layer = ts.whitening(x, strength=0, basis="original")
    torch.testing.assert_close(layer(new), new - x.mean(0))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("basis", ["principal", "original"])
@pytest.mark.parametrize("d", [16, 128])
def test_an_almost_constant_direction_survives_half_precision(dtype, basis, d):
    gain, bias = 1 + 0.02 * torch.randn(d), 0.02 * torch.randn(d)
    x = torch.nn.functional.normalize(
        layer_norm(torch.randn(3000, d) + torch.randn(d), [d], gain, bias)
    )
    layer = ts.whitening(x, basis=basis)
    expected = layer(x)
    for found in (layer(x.to(dtype).float()), layer.to(dtype)(x.to(dtype)).float()):
        assert torch.cosine_similarity(found, expected).mean() > 0.99


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["as measured", "tiny units", "correlated"])
def test_whitening_gives_unit_variances_to_columns_in_different_units(kind, dtype):
    """Age, income, temperature and pressure."""
    x = torch.randn(4000, 4, dtype=torch.float64)
    if kind == "correlated":
        x[:, 3] = x[:, 0] + 0.01 * x[:, 3]
    x = x * torch.tensor([12, 15000, 0.4, 5]) + torch.tensor([40, 50000, 36.8, 1013])
    x[:, 2] *= 0.05 if kind == "tiny units" else 1
    fit, new = x.to(dtype).chunk(2)
    error = (2 / len(fit) + 2 / len(new)) ** 0.5
    assert (ts.whitening(fit)(new).var(0) - 1).abs().max() < 4 * error
