import math
import pickle
import shutil

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

import torchsphere as ts
from torchsphere._diagnosing.scores import effective_rank

from ..reference import assert_mean, stretched

ESTIMATORS = ["analytic", "paired"]


def by_the_formula(z, radius=None):
    d, squares = z.shape[-1], z.square().sum(-1)
    sigma = (0.2 * squares.log().mean().exp()).sqrt()
    anchor = 0 if radius is None else (squares / radius**2).log().square().mean()
    return 2 * d * ts.zeta(z, bandwidth=sigma, estimator="analytic") + 4 * anchor


@pytest.mark.parametrize(("radius", "length"), [("auto", 4.0), (2.0, 2.0), (None, None)])
def test_value_and_gradient_follow_the_formula(radius, length, device):
    z = stretched(2, 300, 16, dtype=torch.float64, device=device).requires_grad_()
    found = ts.SphericalLoss(radius=radius, weight=0.5).to(device)(z)
    expected = 0.5 * (by_the_formula(z[0], length) + by_the_formula(z[1], length)) / 2
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(v, z) for v in (found, expected)), atol=1e-6, rtol=1e-4
    )


def test_gradcheck():
    z = stretched(2, 7, 3, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(ts.SphericalLoss(), z)


def test_the_paired_loss_has_the_analytic_one_as_its_mean():
    z, paired = stretched(64, 8), ts.SphericalLoss(estimator="paired")
    assert_mean(torch.stack([paired(z) for _ in range(300)]), ts.SphericalLoss()(z))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("n", "d"), [(64, 16), (512, 512)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_collapse_scores_worse_than_health(estimator, n, d, dtype):
    loss, healthy = ts.SphericalLoss(estimator=estimator), torch.randn(n, d)
    few_far = healthy * 10 * (torch.arange(n) < 3)[:, None]
    for z in (
        healthy * 0,
        healthy[:1].repeat(n, 1),
        few_far,
        healthy * 1e-3,
        healthy * healthy[0].gt(1),
    ):
        z = z.to(dtype).requires_grad_()
        value = loss(z)
        value.backward()
        assert loss(healthy) + 1 < value < math.inf
        assert z.grad.isfinite().all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("radius", ["auto", None])
@pytest.mark.parametrize("shape", [(0, 8), (1, 8), (2, 1, 8), (2, 8)])
def test_every_parameter_gets_a_gradient_even_from_a_tiny_batch(estimator, radius, shape):
    loss = ts.SphericalLoss(learnable=True, estimator=estimator, radius=radius)
    z = torch.randn(shape, requires_grad=True)
    value = loss(z)
    value.backward()
    assert all(t.isfinite().all() for t in (value, z.grad, loss.raw_multiplier.grad))


def test_the_bandwidth_climbs_while_the_embeddings_descend():
    loss, z = ts.SphericalLoss(learnable=True), stretched(128, 8, by=3).requires_grad_()
    for trained, change in ((loss.parameters(), 1), ([z], -1)):
        optimizer, before = torch.optim.SGD(trained, 0.05), loss(z)
        optimizer.zero_grad()
        before.backward()
        optimizer.step()
        assert (loss(z) - before).sign() == change


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_the_bandwidth_stays_bounded(optimizer):
    loss, z = ts.SphericalLoss(learnable=True), torch.randn(32, 4) + 0.5
    optimizer = optimizer(loss.parameters(), 0.3)
    for _ in range(400):
        optimizer.zero_grad()
        loss(z).backward()
        optimizer.step()
    assert 1.01 < loss.multiplier <= 1.25
    assert loss.raw_multiplier.abs() < math.pi


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d", "unit"), [(64, 16, False), (256, 64, False), (128, 16, True)])
def test_training_beside_an_invariance_term_keeps_the_rank(n, d, unit):
    model, loss = nn.Linear(2 * d, d), ts.SphericalLoss(learnable=True)
    optimizer = torch.optim.Adam([*model.parameters(), *loss.parameters()], 0.01)
    scales = torch.logspace(0, -0.7, 2 * d)

    def embed(noise):
        z = model(torch.randn(n, 2 * d) * scales + 0.3 + noise * torch.randn(2, n, 2 * d))
        return normalize(z, dim=-1) if unit else z

    start = ts.zeta(embed(0)[0], estimator="analytic")
    for _ in range(200):
        z = embed(0.1)
        optimizer.zero_grad()
        ((z[0] - z[1]).square().mean() + loss(z)).backward()
        optimizer.step()
    z = embed(0)[0].detach()
    assert ts.zeta(z, estimator="analytic") < start / 10
    assert effective_rank(z) > 0.85 * d
    assert unit or 0.7 < z.square().mean() < 1.3


@pytest.mark.slow
def test_training_beside_a_supervised_loss():
    x, found = torch.randn(2000, 16) + 1, []
    labels = x[:, :4].argmax(1)
    for weight in (0, 1):
        model, head, loss = nn.Linear(16, 16), nn.Linear(16, 4), ts.SphericalLoss(weight=weight)
        optimizer = torch.optim.Adam([*model.parameters(), *head.parameters()], 0.03)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 250)
        for rows in torch.randint(1500, (250, 128)):
            z = model(x[rows])
            optimizer.zero_grad()
            (nn.functional.cross_entropy(head(z), labels[rows]) + loss(z)).backward()
            optimizer.step()
            decay.step()
        z = model(x[1500:]).detach()
        assert (head(z).argmax(1) == labels[1500:]).float().mean() > 0.9
        found.append(ts.zeta(z, estimator="analytic"))
    assert found[1] < found[0] / 10  # over seeds the ratio is 0.048, with a spread of 0.013


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_never_waits_for_the_device(estimator):
    loss = ts.SphericalLoss(learnable=True, estimator=estimator).to("meta")
    z = torch.empty(2, 600, 16, device="meta", requires_grad=True)
    loss(z).backward()
    assert z.grad.is_meta
    assert loss.raw_multiplier.grad.is_meta


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_changes_nothing(dtype, device):
    z, loss = stretched(128, 64, device=device).to(dtype).requires_grad_(), ts.SphericalLoss()
    expected = loss(z)
    with torch.autocast(device.type, dtype):
        found = loss(z)
    assert found.dtype == torch.float32
    assert found == expected
    assert torch.equal(*(torch.autograd.grad(value, z)[0] for value in (found, expected)))


@pytest.mark.parametrize(
    ("estimator", "backend"), [("analytic", "inductor"), ("paired", "aot_eager")]
)
@pytest.mark.slow
def test_compiles_as_one_graph(estimator, backend, tmp_path, monkeypatch):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    # The shared cache may hold code for another processor's vector width, which gives garbage.
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    loss = ts.SphericalLoss(learnable=True, estimator=estimator)
    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    for n in (64,) if backend == "inductor" else (64, 40, 1):
        z, found = stretched(2, n, 8).requires_grad_(), []
        for function in (loss, compiled):
            torch.manual_seed(1)
            value = function(z)
            found.append((value, *torch.autograd.grad(value, (z, loss.raw_multiplier))))
        torch.testing.assert_close(*found, rtol=1e-3, atol=1e-5)


def test_state_pickling_and_repr():
    loss, z = ts.SphericalLoss(learnable=True, weight=0.25), torch.randn(20, 4)
    loss.raw_multiplier.data.fill_(0.4)
    fixed = ts.SphericalLoss()
    fixed.load_state_dict(loss.state_dict())
    assert fixed(z) == loss(z) == pickle.loads(pickle.dumps(loss))(z)
    assert "learnable=True, weight=0.25" in repr(loss)


def test_bad_input():
    for options in ({"radius": 0}, {"radius": "unit"}, {"weight": -1}, {"estimator": "exact"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ts.SphericalLoss(**options)
    with pytest.raises(TypeError, match=r"torch\.stack"):
        ts.SphericalLoss()([torch.randn(4, 3)] * 2)
    with pytest.raises(ValueError, match="d = 1"):
        ts.SphericalLoss()(torch.randn(4, 1))
