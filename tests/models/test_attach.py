"""An attached layer acts or says that it does not, and never changes the task's own gradient."""

import contextlib
import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torchsphere as ts

aten = torch.ops.aten
PRODUCTS = [aten.mm.default, aten.bmm.default, aten.addmm.default]
RUNS = {
    "plain": lambda block, x: block(x),
    "reentrant": functools.partial(checkpoint, use_reentrant=True),
    "checkpointed": functools.partial(checkpoint, use_reentrant=False),
    "nested": lambda block, x: RUNS["reentrant"](functools.partial(RUNS["reentrant"], block), x),
    "selective": functools.partial(
        checkpoint,
        use_reentrant=False,
        context_fn=functools.partial(create_selective_checkpoint_contexts, PRODUCTS),
    ),
}


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()
    with torch._dynamo.config.patch(skip_nnmodule_hook_guards=True):  # PyTorch's default
        yield


class Block(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        self.inner, self.dropout = nn.Linear(4, 4), nn.Dropout(dropout)

    def forward(self, x):
        z = self.dropout(self.inner(x))
        return (z @ z.mT).softmax(-1) @ z


class Net(nn.Module):
    def __init__(self, run=RUNS["plain"], dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.spare, self.run = nn.Linear(4, 4), nn.Tanh(), run
        self.blocks = nn.ModuleList(Block(dropout) for _ in range(2))

    def forward(self, x, mask):
        x = self.first(x)
        for block in self.blocks:
            x = self.run(block, x)
        return x


def attached(model, strength=0.5, pool="mean", **options):
    layer = ts.SphericalRegularization(strength, layout="ntd", pool=pool, **options)
    layer.attach(model, "blocks.1.inner", mask="mask")
    return model


def batches(count=2):
    torch.manual_seed(1)
    return [(torch.randn(12, 5, 4), torch.rand(12, 5) < 0.6) for _ in range(count)]


def gradient(model, outputs=None, calls=2):
    sum(y.sin().sum() for y in outputs or [model(*batch) for batch in batches(calls)]).backward()
    return torch.cat([p.grad.flatten() for p in model.parameters()])


@pytest.mark.parametrize("run", RUNS)
def test_at_strength_0_the_gradient_is_the_task_s(run):
    model = attached(Net(RUNS[run], dropout=0.3), 0, pool="random", block_size=4)
    torch.testing.assert_close(gradient(model), gradient(Net(dropout=0.3)))


@pytest.mark.parametrize(
    ("run", "compiled"),
    [
        *((run, False) for run in RUNS),
        *(pytest.param(run, True, marks=pytest.mark.slow) for run in ("plain", "checkpointed")),
    ],
)
def test_each_call_has_its_own_mask(run, compiled):
    expected, model = gradient(attached(Net())), attached(Net(RUNS[run]))
    for block in model.blocks if compiled else ():
        block.compile(backend="eager")
    torch.testing.assert_close(gradient(model), expected)
    assert (expected - gradient(Net())).norm() > 0.01 * expected.norm()


@pytest.mark.slow
def test_a_compiled_model_with_checkpoints_is_right_for_one_call_and_warns_of_two():
    model = attached(Net(RUNS["checkpointed"]))
    model.compile(backend="eager")
    torch.testing.assert_close(gradient(model, calls=1), gradient(attached(Net()), calls=1))
    with pytest.warns(ts.SymmetryWarning, match="cannot tell for which"):
        gradient(model)


def test_calls_in_threads_as_data_parallel_makes_them():
    together = threading.Barrier(2)
    model = attached(Net(lambda block, x: (together.wait(10), block(x))[1]))
    with ThreadPoolExecutor(2) as pool:
        outputs = [*pool.map(lambda batch: model(*batch), batches())]
    torch.testing.assert_close(gradient(model, outputs), gradient(attached(Net())))


@pytest.mark.parametrize(
    "function", [ts.SphericalLoss(spread=1), functools.partial(ts.zeta, generator=0)]
)
def test_the_loss_and_the_measure_under_selective_checkpointing(function):
    z = (torch.randn(20, 4) + 1).requires_grad_()
    values = (
        RUNS[run](lambda z: function(z @ z.T @ z).square(), z) for run in ("plain", "selective")
    )
    torch.testing.assert_close(*((value, torch.autograd.grad(value, z)) for value in values))


def test_the_random_positions_are_uniform_and_change_with_each_call():
    layer, z = ts.SphericalRegularization(layout="ntd"), torch.randn(500, 4, 3, requires_grad=True)
    pushed = [torch.autograd.grad(layer(z).sum(), z)[0] for _ in range(9)]
    chosen = torch.stack([(g - 1).abs().sum(-1).argmax(-1) for g in pushed])
    for outcomes in (chosen, (chosen.diff(dim=0) % 4), (chosen.diff(dim=1) % 4)):
        shares = outcomes.flatten().bincount() / outcomes.numel()
        assert (shares - 0.25).abs().max() < 4 * (0.25 * 0.75 / outcomes.numel()) ** 0.5


@pytest.mark.parametrize(
    ("situation", "message"),
    [
        ("eval", "eval mode"),
        ("never called", "not called"),
        ("unused", "does not use that output"),
        ("fine", None),
        ("compiled", None),
    ],
)
@pytest.mark.slow
def test_a_layer_that_adds_nothing_says_why(situation, message):
    model, ((x, mask),) = Net().train(situation != "eval"), batches(1)
    name = "spare" if situation in ("never called", "unused") else "first"
    ts.SphericalRegularization(layout="ntd").attach(model, name)
    call = torch.compile(model, backend="eager") if situation == "compiled" else model
    for _ in range(30):  # no backward pass, so no training
        call(x, mask)
    with pytest.warns(ts.SymmetryWarning, match=message) if message else contextlib.nullcontext():
        for _ in range(20):
            y = call(x, mask)
            if situation == "unused":
                model.spare(y)
            y.sum().backward()
    assert not any(p._post_accumulate_grad_hooks for p in model.parameters())


@pytest.mark.parametrize("run", ["reentrant", "checkpointed", "nested"])
@pytest.mark.parametrize("output", ["in place", "hidden in a closure"])
def test_each_call_has_its_own_mask_whatever_becomes_of_its_output(run, output):
    def outputs_of(model):
        if output == "in place":
            return [model(*batch).div_(2) for batch in batches()]
        model.forward = lambda x, mask, forward=model.forward: lambda y=forward(x, mask): y  # noqa: B008
        return [model(*batch)() for batch in batches()]

    models = attached(Net(RUNS[run])), attached(Net())
    torch.testing.assert_close(*(gradient(model, outputs_of(model)) for model in models))


def test_in_eval_mode_an_attachment_does_nothing_at_all():
    model, ((x, mask),) = attached(Net()).eval(), batches(1)
    exported = torch.export.export(model, (x, mask)).run_decompositions().module()
    torch.testing.assert_close(exported(x, mask), Net()(x, mask))
    slopes = (torch.func.grad(lambda x, m=m: m(x, mask).sin().sum())(x) for m in (model, Net()))
    torch.testing.assert_close(*slopes)


def test_the_layer_acts_on_what_an_earlier_hook_returns():
    models, layer = (Net(), Net()), ts.SphericalRegularization(0.5, layout="ntd", pool="mean")
    models[0].first.register_forward_hook(lambda _, __, z: layer(z.tanh()))
    models[1].first.register_forward_hook(lambda _, __, z: z.tanh())
    layer.attach(models[1], "first")
    torch.testing.assert_close(*map(gradient, models))


def test_second_derivatives_are_refused_also_behind_another_hook():
    model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh())
    model[0].register_forward_hook(lambda *_: None)
    ts.SphericalRegularization().attach(model, "0")
    x = torch.randn(16, 4, requires_grad=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(model(x).sum(), x, create_graph=True)
