"""`SphericalLoss(norms="gaussian")`. Ranks and devices are in `ranks` and `devices`."""

import copy
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchsphere as ts
from benchmarks.counting import Reads


def penalty(z, radius):
    """The term as the method page states it."""
    n, d = z.shape
    squares = np.sort(d * z.square().sum(1).numpy(force=True) / radius**2)
    quantiles = stats.chi2.ppf((np.arange(n) + 0.5) / n, d)
    return 4 * np.mean((np.log1p(squares) - np.log1p(quantiles)) ** 2)


def gaussian(**options):
    return ts.SphericalLoss(norms="gaussian", **options)


@pytest.mark.parametrize(("n", "d"), [(1, 3), (16, 2), (300, 8), (64, 2048)])
@pytest.mark.parametrize("radius", [1.0, "auto"])
def test_the_penalty_against_scipy(n, d, radius, device):
    z = torch.randn(n, d, dtype=torch.float64, device=device) * 1.3
    loss, length = gaussian(radius=radius).to(device), d**0.5 if radius == "auto" else radius
    value = loss(z) - 2 * d * loss.last_zeta.nan_to_num()
    assert value.item() == pytest.approx(penalty(z, length), rel=1e-4)


def test_the_gradient():
    z = torch.randn(2, 9, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(gaussian(spread=1), z, atol=1e-4)


def test_views_masks_and_blocks():
    z, mask = torch.randn(2, 20, 1, 5, requires_grad=True), torch.rand(2, 20, 1) < 0.6
    found = gaussian(layout="vntd", spread=1)(z, mask)
    expected = sum(gaussian(spread=1)(x[real]) for x, real in zip(z, mask, strict=True)) / 2
    torch.testing.assert_close(*((x, torch.autograd.grad(x, z)) for x in (found, expected)))
    assert gaussian(layout="vntd")(z, mask & False) == 0
    loss, rows = gaussian(block_size=4), z[0, :, 0]
    assert (loss(rows) - 10 * loss.last_zeta).item() == pytest.approx(
        penalty(rows, 5**0.5), rel=1e-3
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    z = (30 * torch.randn(16, 512)).to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(gaussian().to(dtype)(z), gaussian()(z.float()))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_it_compiles_and_never_reads_from_the_device(masked):
    loss, z = gaussian(layout="ntd", pool="mean", learnable=True), torch.randn(16, 3, 6)
    mask = torch.rand(16, 3) < 0.4 if masked else None
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for n in (16, 11):
        arguments = z[:n], mask[:n] if masked else None
        torch.testing.assert_close(compiled(*arguments), loss(*arguments))
    with Reads() as reads:
        loss(z.requires_grad_(), mask).backward()
    assert reads.count == 0
    on_meta = copy.deepcopy(loss).to("meta")(z.to("meta"), mask.to("meta") if masked else None)
    assert on_meta.is_meta


@pytest.mark.slow
def test_it_trains_toward_a_standard_normal_where_equal_norms_make_a_ring():
    start, pvalues = torch.rand(200, 2) + 1, {}
    for norms in ("gaussian", "equal"):
        z, loss = start.clone().requires_grad_(), ts.SphericalLoss(norms=norms, spread=1)
        optimizer = torch.optim.Adam([z], 0.05)
        for _ in range(200):
            optimizer.zero_grad()
            loss(z).backward()
            optimizer.step()
        pvalues[norms] = stats.kstest(z.detach().square().sum(1), stats.chi2(2).cdf).pvalue
    assert pvalues["gaussian"] > 0.5
    assert pvalues["equal"] < 1e-6


@pytest.mark.parametrize(
    ("options", "d", "count"),
    [({}, 2, 1), ({}, 4, 1), ({}, 5, 0), ({"norms": "equal"}, 2, 0), ({"radius": None}, 2, 0)],
)
def test_the_default_warns_once_in_very_few_dimensions(options, d, count):
    loss, z = ts.SphericalLoss(**options), torch.randn(20, d)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = [loss(z) for _ in range(3)]
    assert sum("norms='gaussian'" in str(w.message) for w in caught) == count
    assert values[0] == ts.SphericalLoss(**options | {"norms": "equal"})(z)


def test_the_bandwidth_may_move_by_a_factor_of_four():
    loss = gaussian(learnable=True)
    loss.raw_multiplier.data.fill_(torch.pi / 2)
    assert copy.deepcopy(loss).multiplier.item() == pytest.approx(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"norms": "normal"}, "unknown norms"), ({"norms": "gaussian", "radius": None}, "drop one")],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        ts.SphericalLoss(**options)
