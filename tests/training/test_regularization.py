"""The layer adds the loss's gradient, as a fixed share of the one that arrives."""

import collections
import copy
import io

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.utils.checkpoint import checkpoint

import torchsphere as ts
from benchmarks.counting import Operators, Reads
from torchsphere.callbacks import LossWeightScheduler

from ..reference import stretched
from ..trainers import Model, loader, trainer


def expected(z, g, strength=0.1, mask=None, **options):
    z = z.detach().double().requires_grad_()
    (h,) = torch.autograd.grad(ts.SphericalLoss(radius=None, spread=1, **options)(z, mask), z)
    return g.double() + strength * g.double().norm() * h / h.norm()


def through(layer, z, g, *mask):
    z = z.detach().requires_grad_()
    out = layer(z, *mask)
    torch.testing.assert_close(out, z, rtol=0, atol=0, equal_nan=True)
    return torch.autograd.grad(out, z, g)[0]


@pytest.mark.parametrize("d", [2, 512])
@pytest.mark.parametrize(("scale", "factor"), [(1, 1), (1e-4, 1e20), (1e4, 1e-25)])
def test_the_share_at_any_width_scale_and_loss_factor(d, scale, factor, device):
    z, g = stretched(2, 40, d).to(device) + 1, torch.randn(2, 40, d, device=device)
    found = through(ts.SphericalRegularization(0.3), scale * z, factor * g).double() / factor
    torch.testing.assert_close(found, expected(z, g, 0.3), atol=2e-3, rtol=0)
    assert float((found - g).norm() / g.norm()) == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    z, g = (stretched(64, 16) + 1).to(dtype), (3e3 * torch.randn(64, 16)).to(dtype)
    found = through(ts.SphericalRegularization().to(dtype), z, g)
    assert (found - expected(z, g)).norm() < torch.finfo(dtype).eps * g.double().norm()


def test_zero_stays_zero_an_overflow_shows_and_no_pairs_add_nothing():
    layer, z, g = ts.SphericalRegularization(), torch.rand(32, 8), torch.randn(32, 8)
    assert not through(layer, z, 0 * g).any()
    assert not through(layer, z, g.index_fill(0, torch.tensor(0), torch.inf)).isfinite().all()
    zeta = layer.last_zeta
    for count in (0, 1):
        assert torch.equal(through(layer, z[:count], g[:count]), g[:count])
        assert layer.last_zeta == zeta
    assert torch.equal(through(layer, 0 * z, g), g)


def test_accumulation_and_a_grad_scaler():
    gradients, x = [], torch.rand(4, 32, 8)
    for scale, steps in ((1.0, 1), (2.0**15, 32)):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 8), ts.SphericalRegularization(), nn.ReLU(inplace=True))
        optimizer, scaler = torch.optim.SGD(model.parameters()), torch.amp.GradScaler("cpu", scale)
        for batch in x:
            scaler.scale(model(batch).square().mean() / steps).backward()
        scaler.unscale_(optimizer)
        gradients.append(steps * model[0].weight.grad)
    torch.testing.assert_close(*gradients)


def test_it_is_free_when_idle_keeps_no_state_and_never_waits():
    layer, z = ts.SphericalRegularization(layout="ntd"), torch.rand(9, 5, 4, requires_grad=True)
    with Reads() as reads:
        layer(z, torch.ones(9, 5, dtype=torch.long)).sum().backward()
    with Operators() as operators:
        with torch.no_grad():
            assert layer(z) is z
        assert layer.eval()(z) is z
    assert (reads.count, operators.count, layer.state_dict()) == (0, 0, {})
    assert not layer.last_zeta.requires_grad
    torch.save(layer, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())).strength == 0.1
    with pytest.warns(ts.SymmetryWarning, match="does nothing"):
        layer.train()(z.detach())


def test_padding_gets_no_push():
    z, g, mask = stretched(30, 6, 4) + 1, torch.randn(30, 6, 4), torch.rand(30, 6) < 0.6
    options = {"layout": "ntd", "pool": "mean"}
    padded = z.masked_fill(~mask[..., None], torch.nan)
    found = through(ts.SphericalRegularization(**options), padded, g, mask)
    torch.testing.assert_close(found, expected(z, g, mask=mask, **options).float())


Output = collections.namedtuple("Output", "other z")
WRAPS = {
    "tensor": (lambda z: z, None),
    "tuple": (lambda z: (z, 1), None),
    "named": (lambda z: Output(1, z), "z"),
    "nested": (lambda z: {"all": [1, z], "other": 2}, "all.-1"),
}


class Foreign(nn.Module):
    class Block(nn.Linear):
        def forward(self, x, wrap):
            return wrap(super().forward(x))

    def __init__(self, form="tensor", reentrant=None):
        super().__init__()
        torch.manual_seed(0)
        self.block, self.wrap, self.reentrant = self.Block(4, 4), WRAPS[form][0], reentrant

    def forward(self, x, attention_mask=None):
        if self.reentrant is None:
            out = self.block(x, self.wrap)
        else:
            out = checkpoint(self.block, x, self.wrap, use_reentrant=self.reentrant)
        return next(x for x in torch.utils._pytree.tree_leaves(out) if torch.is_tensor(x))


def two_calls(model, *compiled):
    """The gradient after two batches of different shapes, as a contrastive loss makes them."""
    torch.manual_seed(1)
    batches = [(torch.rand(20, t, 4, requires_grad=True), torch.rand(20, t) < 0.7) for t in (3, 5)]
    model.zero_grad()
    sum([*compiled, model][0](x, attention_mask=mask).sin().sum() for x, mask in batches).backward()
    return model.block.weight.grad


@pytest.mark.parametrize(
    ("form", "reentrant", "compiled"),
    [
        *((form, None, False) for form in WRAPS),
        ("tuple", False, False),
        ("tensor", True, False),
        pytest.param("nested", None, True, marks=pytest.mark.slow),
    ],
)
def test_attach(form, reentrant, compiled):
    layer, model = ts.SphericalRegularization(layout="ntd", pool="mean"), Foreign(form, reentrant)
    plain = Foreign()
    by_hand = two_calls(plain, lambda x, attention_mask: layer(plain(x), attention_mask)).clone()
    before, untouched = set(model.state_dict()), two_calls(plain)
    handle = layer.attach(model, "block", field=WRAPS[form][1], mask="attention_mask")
    call = (
        torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=False)
        if compiled
        else model
    )
    torch.testing.assert_close(two_calls(model, call), by_hand, atol=1e-4, rtol=1e-4)
    assert set(model.state_dict()) == before
    torch.testing.assert_close(two_calls(copy.deepcopy(model)), by_hand)
    torch.testing.assert_close(two_calls(model.eval()), untouched)
    handle.remove()
    torch.testing.assert_close(two_calls(model.train()), untouched)
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


def test_attach_says_what_is_wrong():
    layer = ts.SphericalRegularization(layout="ntd")
    with pytest.raises(ValueError, match="no submodule 'blok'.*'block'"):
        layer.attach(Foreign(), "blok")
    layer.attach(model := Foreign(), "block", mask="padding")
    with pytest.raises(ValueError, match="no 'padding'.*'attention_mask'"):
        two_calls(model)


@pytest.mark.slow
def test_one_graph_follows_a_schedule():
    layer, counter = ts.SphericalRegularization(), CompileCounter()
    compiled, z, g = (
        torch.compile(layer, backend=counter, fullgraph=True),
        torch.rand(16, 4),
        torch.randn(16, 4),
    )
    for layer.strength in (0.1, 0.2, 0.3):
        share = (through(compiled, z, g) - g).norm() / g.norm()
        assert float(share) == pytest.approx(layer.strength, rel=1e-4)
    assert counter.frame_count == 1


@pytest.mark.parametrize("attached", [False, True])
def test_the_scheduler_warms_it_up(attached):
    class Task(Model):
        def training_step(self, batch):
            self.weights.append(layer.strength)
            return self.encoder(batch).square().mean()

    model, layer = Task(), ts.SphericalRegularization(0.2)
    del model.loss
    layer.attach(model, "encoder") if attached else model.encoder.append(layer)
    trainer(LossWeightScheduler(4), max_epochs=1).fit(model, loader(torch.randn(160, 4)))
    assert model.weights == pytest.approx([0.05, 0.1, 0.15, 0.2, 0.2])
    assert layer.last_zeta.isfinite()


@pytest.mark.slow
def test_compiled_code_takes_new_positions_in_each_call():
    layer, z = ts.SphericalRegularization(layout="ntd"), torch.randn(30, 4, 3, requires_grad=True)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    first, second = (torch.autograd.grad(compiled(z).sum(), z)[0] for _ in range(2))
    assert not torch.equal(first, second)
