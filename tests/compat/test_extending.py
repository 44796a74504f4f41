"""Subclasses, hooks, parametrizations, TorchScript and stored text, held to their right values."""

import contextlib
import itertools

import pytest
import torch
from torch import nn

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler

from ..releases import extensions
from ..trainers import Model, loader, trainer


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
@pytest.mark.parametrize("result", extensions.RESULTS)
def test_text_and_fields_are_plain(result):
    found = extensions.RESULTS[result](extensions.rows())
    assert type(str(found)) is type(repr(found)) is str
    for store in extensions.STORES.values():
        store(found)


@pytest.mark.parametrize("name", ["SphericalLoss", "DivergenceLoss"])
def test_a_subclass_s_weight_and_a_parametrized_one_count(name):
    def value(call, *arguments):
        torch.manual_seed(0)
        return call(*arguments)[0]

    plain = value(lambda: (extensions.built(name)(extensions.rows()),))
    torch.testing.assert_close(value(extensions.with_tripled_property, name, "weight"), 3 * plain)
    found = value(extensions.parametrized, name, "weight")[0]
    torch.testing.assert_close(found, 2 * plain * nn.Softplus()(torch.tensor(0.5)))


def test_the_scheduler_steers_by_a_subclass_s_last_zeta():
    for calls_parent in (False, True):  # it is below the target
        assert extensions.steered_by_own_zeta(calls_parent)[0]["weight"] < 0.5


@pytest.mark.parametrize(
    ("how", "run"), [*itertools.product(("whole", "changed"), ("once", "again"))]
)
def test_what_a_hook_keeps_carries_the_push(how, run):
    gradients = []
    for when in ("before", "after"):
        torch.manual_seed(0)
        gradients.append(extensions.captured_by_a_hook(when, how, run))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(("given", "expected"), [((), 0.3), ((0.1,), 0.1)])
def test_a_checkpoint_restores_a_strength_that_was_not_chosen(given, expected, tmp_path):
    with contextlib.chdir(tmp_path):
        assert extensions.strength_after_resuming(given) == pytest.approx(expected)


@pytest.mark.parametrize("how", ["script", "trace"])
def test_a_model_with_the_layer_is_deployed(how):
    extensions.deployed("SphericalRegularization", how, is_called=True)


def test_a_monitor_s_subclass_may_replace_any_hook():
    for hook in ("setup", "on_train_start", "on_train_end", "on_train_batch_start"):
        assert extensions.with_own_hook("SymmetryMonitor", hook) == 2


def test_a_checkpoint_that_was_only_evaluated_does_not_steer_the_next_model(tmp_path):
    scheduler, rows = LossWeightScheduler(target_zeta=1e-6, rate=0.2), loader(torch.rand(96, 4))
    for _ in range(2):
        (run := trainer(scheduler)).fit(model := Model(), rows)
        run.save_checkpoint(tmp_path / "last.ckpt")
        run.test(model, rows, ckpt_path=tmp_path / "last.ckpt", verbose=False)
        assert model.weights[0] == 1 < model.weights[-1]


@pytest.mark.parametrize("options", [{"max_steps": 2}, {"check_val_every_n_epoch": 3}])
def test_a_fit_that_ends_before_its_validation_gets_no_warning(options):
    rows = loader(torch.rand(128, 4))
    (run := trainer(ts.callbacks.SymmetryMonitor("z"), **options)).fit(Model(), rows, rows)
    assert "val/sphere_zeta" not in run.callback_metrics
