"""Layouts, masks, the spread term and blocks."""

import pytest
import torch
from torch.nn.functional import normalize

import torchsphere as ts

from ..reference import assert_mean, stretched


def with_gradient(loss, z, *mask):
    torch.manual_seed(1)
    value = loss(z, *mask)
    return value, torch.autograd.grad(value, z)[0]


def test_collapsed_feature_maps_score_far_worse_than_healthy_ones():
    loss, healthy = ts.SphericalLoss(layout="ndhw"), torch.randn(64, 32, 7, 7)
    assert loss(healthy[:1, :, :1, :1].expand_as(healthy)) > loss(healthy) + 10


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 8, 7, 7), (128, 2, 16), (32, 100, 16)])
def test_a_doubtful_shape_warns_once_and_computes_what_it_did(shape):
    loss, z = ts.SphericalLoss(), torch.randn(shape)
    with pytest.warns(ts.SymmetryWarning, match="layout='n") as caught:
        values = [loss(z), loss(z)]
    assert len(caught) == 1
    assert values[0] == ts.SphericalLoss(layout="vnd")(z.flatten(0, -3))
    with pytest.warns(ts.SymmetryWarning, match="layout='n"):
        torch.compile(ts.SphericalLoss(), fullgraph=True, backend="eager")(z)


@pytest.mark.parametrize("radius", ["auto", None])
def test_samples_that_are_all_padding_do_not_count(radius):
    z, mask = stretched(300, 5, 2, 4, dtype=torch.float64), torch.rand(300, 5, 2) < 0.3
    z = z.masked_fill(~mask[..., None], torch.nan).requires_grad_()
    plain = ts.SphericalLoss(radius=radius, spread=1)

    def by_hand(z):
        views = [ts.as_rows(z[:, :, v], "ntd", mask=mask[..., v], pool="mean") for v in (0, 1)]
        return sum(plain(rows[mask[..., v].any(1)]) for v, rows in enumerate(views)) / 2

    loss = ts.SphericalLoss(radius=radius, spread=1, layout="ntvd", pool="mean")
    torch.testing.assert_close(with_gradient(loss, z, mask), with_gradient(by_hand, z))
    assert with_gradient(loss, z, mask & False)[0] == 0


@pytest.mark.parametrize("estimator", ["analytic", "paired"])
@pytest.mark.parametrize("kernel", ["gaussian", "laplace"])
def test_spread_adds_the_mean_squared_cosine(estimator, kernel, device):
    z = stretched(2, 600, 6, dtype=torch.float64, device=device).requires_grad_()
    plain, loss = (
        ts.SphericalLoss(weight=0.5, spread=s, estimator=estimator, kernel=kernel) for s in (0, 3)
    )

    def by_hand(z):
        u = normalize(z, dim=-1)
        mean = ((u @ u.mT).square().sum((1, 2)).mean() - 600) / (600 * 599)
        return plain(z) + 0.5 * 3 * (6 * mean - 1)

    torch.testing.assert_close(with_gradient(loss, z), with_gradient(by_hand, z))
    torch.testing.assert_close(loss.last_zeta, plain.last_zeta)


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [2, 7, 16])
def test_blocks_are_unbiased_however_the_batch_is_sorted(block_size):
    z = torch.randn(48, 4, dtype=torch.float64)
    z[:24, 0] += 2
    z[::2, 1] += 2
    value, gradient = with_gradient(ts.SphericalLoss(spread=1), z.requires_grad_())
    loss = ts.SphericalLoss(spread=1, block_size=block_size)
    values = [loss(z) for _ in range(300)]
    assert_mean(torch.stack(values).detach(), value.detach())
    along = [(torch.autograd.grad(v, z)[0] * gradient).sum() for v in values]
    assert_mean(torch.stack(along), gradient.square().sum())
    assert ts.SphericalLoss(spread=1, block_size=48)(z) == value


OPTIONS = {"spread": 2.0, "block_size": 4, "layout": "vntd", "equal_batches": True}


@pytest.mark.parametrize("estimator", ["analytic", "paired"])
def test_gradcheck(estimator):
    loss, mask = ts.SphericalLoss(estimator=estimator, **OPTIONS), torch.rand(2, 11, 2) < 0.6

    def seeded(z):
        torch.manual_seed(0)
        return loss(z, mask)

    assert torch.autograd.gradcheck(
        seeded, stretched(2, 11, 2, 3).double().requires_grad_(), fast_mode=True
    )


@pytest.mark.slow
def test_they_compile_as_one_graph_and_ignore_autocast():
    loss, z = ts.SphericalLoss(**OPTIONS), stretched(2, 11, 2, 3).requires_grad_()
    mask = torch.rand(2, 11, 2) < 0.6
    expected = with_gradient(loss, z, mask)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(with_gradient(compiled, z, mask), expected)
    with torch.autocast("cpu"):
        torch.testing.assert_close(with_gradient(loss, z, mask), expected, rtol=0, atol=0)
    loss.to("meta")(z.to("meta"), mask.to("meta")).sum()


@pytest.mark.slow
def test_one_compiled_loss_serves_heads_of_several_widths():
    torch.compiler.reset()
    loss = ts.SphericalLoss()
    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    for z in (torch.randn(20, 8), torch.randn(20, 7)):
        torch.testing.assert_close(compiled(z), loss(z))
