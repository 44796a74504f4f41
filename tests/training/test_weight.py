"""A regularizer owns its weight, and a scheduler writes only a factor beside it."""

import copy
import functools
import math

import pytest
import torch
from lightning.pytorch import LightningModule
from torch import nn
from torch.overrides import TorchFunctionMode

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler

from ..compat.test_stored import STORED
from ..trainers import loader, trainer

KINDS = {
    "divergence": ts.DivergenceLoss,
    "student": functools.partial(ts.DivergenceLoss, kernel="student"),
    "spherical": lambda weight: ts.SphericalLoss(weight=weight),
    "layer": ts.SphericalRegularization,
}
ROWS = torch.arange(128.0 * 8).view(128, 8).square().sin() + 1


def name_of_weight(regularizer):
    return "strength" if isinstance(regularizer, ts.SphericalRegularization) else "weight"


class Recording(LightningModule):
    """`before_step` may change the regularizer."""

    def __init__(self, regularizer, before_step=lambda model: None):
        super().__init__()
        self.encoder, self.regularizer = nn.Linear(8, 8), regularizer
        self.before_step, self.used = before_step, []

    def training_step(self, batch):
        self.used.append(float(getattr(self.regularizer, name_of_weight(self.regularizer))))
        return self.regularizer(self.encoder(batch)).mean()

    def on_train_batch_end(self, *_):
        self.before_step(self)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-6)


def fit(model, scheduler, epochs=1, checkpoint=None, **options):
    run = trainer(scheduler, max_epochs=epochs, **options)
    run.fit(model, loader(ROWS), ckpt_path=checkpoint)
    return run


@pytest.mark.parametrize("kind", KINDS)
def test_each_model_of_a_sweep_has_its_own_weight_and_gain(kind):
    scheduler = LossWeightScheduler(2, target_zeta=1e-9, rate=0.5)
    for weight in (0.01, 1.0):
        fit(model := Recording(KINDS[kind](weight)), scheduler)
        assert model.used == pytest.approx([weight * x for x in (0.5, 1, 1, math.exp(0.5))])


def test_the_gain_goes_on_with_a_model_until_that_is_reloaded():
    scheduler, model = (
        LossWeightScheduler(target_zeta=1e-9, rate=0.1),
        Recording(ts.SphericalLoss()),
    )
    start = copy.deepcopy(model.state_dict())
    fit(model, scheduler)
    fit(model, scheduler)
    model.load_state_dict(start)
    fit(model, scheduler)
    assert model.used[::4] == pytest.approx([1, math.exp(0.4), 1])


EDITS = {
    "a number": lambda x: setattr(x, name_of_weight(x), 0.25),
    "a tensor": lambda x: setattr(x, "weight", torch.tensor(0.25)),
    "fill_": lambda x: x.weight.fill_(0.25),
    "data.fill_": lambda x: x.weight.data.fill_(0.25),
    "mul_": lambda x: x.weight.mul_(0.25),
    "*=": lambda x: setattr(x, "weight", x.weight.__imul__(0.25)),
    "copy_": lambda x: x.weight.copy_(torch.tensor(0.25)),
}


@pytest.mark.parametrize(
    ("kind", "edit"), [("layer", "a number"), *(("spherical", x) for x in EDITS)]
)
def test_a_change_in_the_middle_of_a_warm_up_is_the_one_in_force(kind, edit):
    model = Recording(KINDS[kind](1.0))
    model.before_step = lambda model: len(model.used) == 2 and EDITS[edit](model.regularizer)
    fit(model, LossWeightScheduler(8))
    assert model.used == pytest.approx([1 / 8, 2 / 8, 0.25 * 3 / 8, 0.25 * 4 / 8])
    assert model.state_dict().get("regularizer.weight", 0.25) == 0.25


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("earlier_format", [False, True])
def test_resuming_with_another_weight(kind, earlier_format, tmp_path):
    path, scheduler = tmp_path / "a.ckpt", LossWeightScheduler(8)
    fit(Recording(KINDS[kind](0.3)), scheduler).save_checkpoint(path)
    checkpoint = torch.load(path)
    if earlier_format:
        checkpoint["callbacks"][scheduler.state_key] = {"format": 1, "base": 0.3, "log_gain": 0.0}
    if kind != "layer":  # as the warning advises
        checkpoint["state_dict"]["regularizer.weight"].fill_(0.03)
    torch.save(checkpoint, path)
    fit(model := Recording(KINDS[kind](0.03)), LossWeightScheduler(8), 2, path)
    assert model.used == pytest.approx([0.03 * step / 8 for step in (5, 6, 7, 8)])


def test_a_checkpoint_that_has_the_product_in_place_of_the_weight(tmp_path):
    path, scheduler = tmp_path / "a.ckpt", LossWeightScheduler(8)
    fit(Recording(ts.SphericalLoss(weight=0.3)), scheduler).save_checkpoint(path)
    checkpoint = torch.load(path)
    checkpoint["callbacks"][scheduler.state_key] = {"format": 1, "base": 0.3, "log_gain": 0.0}
    checkpoint["state_dict"]["regularizer.weight"].fill_(0.15)
    torch.save(checkpoint, path)
    fit(model := Recording(ts.SphericalLoss()), LossWeightScheduler(8), 2, path)
    assert model.used[-1] == pytest.approx(0.3)


@pytest.mark.parametrize("stored_as", ["used", "state"])
def test_a_stored_scheduler_keeps_its_gain(stored_as):
    stored = torch.load(STORED / "scheduler4.pt", weights_only=False)
    scheduler = stored["used"]
    if stored_as == "state":
        (scheduler := LossWeightScheduler(2, target_zeta=1e-4)).load_state_dict(stored["state"])
    fit(model := Recording(ts.SphericalLoss(weight=0.5)), scheduler)
    assert model.used[1] == pytest.approx(0.5 * math.exp(0.2))


class Manual(Recording):
    def __init__(self, step):
        super().__init__(ts.SphericalLoss())
        self.automatic_optimization, self.step = False, step

    def training_step(self, batch, index):
        self.manual_backward(super().training_step(batch))
        if index % 2:
            self.step(self)


@pytest.mark.parametrize("wrapped", [False, True])
def test_steps_are_counted_under_manual_optimization_and_after_resuming(wrapped, tmp_path):
    def step(model):
        model.optimizers(use_pl_optimizer=wrapped).step()

    fit(first := Manual(step), LossWeightScheduler(4)).save_checkpoint(tmp_path / "a.ckpt")
    fit(second := Manual(step), LossWeightScheduler(4), 2, tmp_path / "a.ckpt")
    assert first.used + second.used == [step / 4 for step in (1, 1, 2, 2, 3, 3, 4, 4)]


def test_a_run_without_any_step_warns():
    with pytest.warns(ts.SymmetryWarning, match="no optimizer has taken a step"):
        fit(Manual(lambda model: None), LossWeightScheduler(4))


def test_steering_by_a_loss_on_one_of_the_accumulated_batches():
    class Sometimes(Recording):
        def training_step(self, batch, index):
            return self.encoder(batch).mean() if index % 2 else super().training_step(batch)

    model, scheduler = Sometimes(ts.SphericalLoss()), LossWeightScheduler(target_zeta=1e-9, rate=1)
    fit(model, scheduler, 2, accumulate_grad_batches=2)
    assert model.used == pytest.approx([math.exp(step) for step in range(4)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_up_copies_no_number_to_the_device(kind):
    copied = []

    class Copies(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            copied.append(function is torch.tensor)
            return function(*args, **kwargs or {})

    class Watched(LossWeightScheduler):
        def on_train_batch_start(self, trainer, *rest):
            copied.clear()
            with Copies():
                super().on_train_batch_start(trainer, *rest)

    run = fit(Recording(KINDS[kind](1.0)), Watched(8))
    assert run.callback_metrics["train/sphere_weight"] == 0.5
    assert copied
    assert not any(copied)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ts.DivergenceLoss, ts.SphericalLoss, ts.SphericalRegularization])
def test_compiled_code_keeps_the_last_zeta_without_reading_an_earlier_output(kind):
    """A CUDA graph frees its outputs when the next step begins."""
    outputs = []

    def backend(graph, _):
        def run(*inputs):
            assert not any(x is old for x in inputs for old in outputs)
            outputs.extend(results := graph(*inputs))
            return results

        return run

    module, readings = kind(layout="ntd", pool="mean"), []
    compiled = torch.compile(module, backend=backend, fullgraph=True)
    for real in (0.7, 0, 0.7):
        compiled(torch.rand(16, 3, 6, requires_grad=True), torch.rand(16, 3) < real)
        readings.append(module.last_zeta)
    assert readings[0] == readings[1] != readings[2]


def test_a_changed_option_is_checked_and_used():
    loss = ts.SphericalLoss()
    loss.kernel, loss.weight = "laplace", 0.5
    assert loss(ROWS) == ts.SphericalLoss(kernel="laplace", weight=0.5)(ROWS)
    for name in ("kernel", "norms", "pool", "weight"):
        with pytest.raises((TypeError, ValueError), match=name):
            setattr(loss, name, "other")
