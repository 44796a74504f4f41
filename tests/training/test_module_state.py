"""The two modules as large models build, save and export them."""

import io

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.precision import HalfPrecision
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.metrics import StreamingSymmetryTest

from ..trainers import Model, loader, trainer


class Holder(nn.Module):
    def __init__(self, learnable=True):
        super().__init__()
        self.encoder = nn.Linear(4, 4)
        self.loss = ts.SphericalLoss(weight=0.3, learnable=learnable)
        self.measure = ts.SphericalAsymmetry(learnable=learnable, estimator="analytic")

    def forward(self, x):
        return self.encoder(x)


def assert_as_constructed(model):
    z, fresh = torch.randn(20, 4), Holder()
    assert (model.loss(z), model.measure(z)) == (fresh.loss(z), fresh.measure(z))


@pytest.mark.parametrize("learnable", [False, True])
def test_from_the_meta_device(learnable):
    with torch.device("meta"):
        emptied, assigned = Holder(learnable), Holder(learnable)
    assert_as_constructed(emptied.to_empty(device="cpu"))
    assigned.load_state_dict(nn.Linear(4, 4).state_dict(prefix="encoder."), assign=True)
    assert_as_constructed(assigned)
    for module in (emptied.loss, emptied.measure):
        for tensor in (*module.parameters(), *module.buffers()):
            tensor.data.fill_(7)
        module.reset_parameters()
    assert_as_constructed(emptied)


def test_as_from_pretrained_fills_in_what_a_checkpoint_lacks():
    """These are the steps of transformers 5."""
    with torch.device("meta"):
        loss = ts.SphericalLoss(weight=0.5, learnable=True)
    loss.weight, loss.raw_multiplier = torch.tensor(-3e16), nn.Parameter(torch.tensor(0.25))
    loss.raw_multiplier._is_hf_initialized = True
    loss._is_hf_initialized = True
    assert (loss.weight, loss.raw_multiplier) == (0.5, 0.25)


def test_older_weights_load_but_half_a_state_does_not():
    model = Holder()
    model.load_state_dict(model.encoder.state_dict(prefix="encoder."))
    assert_as_constructed(model)
    with pytest.raises(RuntimeError, match="raw_multiplier"):
        model.loss.load_state_dict({"weight": torch.tensor(0.3)})


def test_a_state_dict_has_the_configured_weight():
    model, rows = Model(weight=0.5), loader(torch.randn(128, 4))
    trainer(LossWeightScheduler(100), max_epochs=1).fit(model, rows)
    assert float(model.loss.weight) == pytest.approx(0.02)
    averaged = AveragedModel(model.loss, use_buffers=True)
    averaged.update_parameters(model.loss)
    assert model.state_dict()["loss.weight"] == averaged.state_dict()["module.weight"] == 0.5
    trainer(LossWeightScheduler(2), max_epochs=1).fit(model, rows)
    assert model.loss.weight == 0.5


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda loss: loss.weight.fill_(0.25),
        lambda loss: setattr(loss, "weight", torch.tensor(0.25)),
        lambda loss: loss.load_state_dict(ts.SphericalLoss(weight=0.25).state_dict()),
    ],
)
def test_a_weight_set_by_hand_is_kept(change, scheduled):
    model = Model()
    if scheduled:
        trainer(LossWeightScheduler(100), max_epochs=1).fit(model, loader(torch.randn(64, 4)))
    change(model.loss)
    assert model.loss.state_dict()["weight"] == model.double().loss.weight == 0.25


def test_loading_in_place():
    model = Model()
    trainer(LossWeightScheduler(2), max_epochs=1).fit(model, loader(torch.randn(96, 4)))
    for loss in (model.loss, ts.SphericalLoss()):
        loss.state_dict()["weight"].copy_(torch.tensor(0.25))
        assert loss.weight == 0.25


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs Lightning 2.6")
def test_weight_averaging_does_not_see_the_warm_up(tmp_path):
    model = Model(weight=0.7)
    run = trainer(LossWeightScheduler(4), callbacks.EMAWeightAveraging())
    run.fit(model, loader(torch.randn(128, 4)))
    run.save_checkpoint(tmp_path / "a.ckpt")
    saved = torch.load(tmp_path / "a.ckpt")["state_dict"]["loss.weight"]
    assert model.weights[0] == pytest.approx(0.7 / 4)
    assert [float(model.loss.weight), float(saved)] == pytest.approx([0.7, 0.7])


def test_a_parametrized_scalar_loads():
    first, second = (ts.SphericalAsymmetry(learnable=True) for _ in range(2))
    first.log_multiplier.data.fill_(0.5)
    for module in (first, second):
        nn.utils.parametrize.register_parametrization(module, "log_multiplier", nn.Tanh())
    second.double().load_state_dict(first.state_dict())
    assert second.log_multiplier.item() == pytest.approx(np.tanh(0.5))


def test_every_public_name_has_a_plain_string_for_its_module():
    """pytest-xdist sends that of a warning between processes, and refuses subclasses of str."""
    for module in (ts, ts.callbacks, ts.metrics):
        assert {type(getattr(module, name).__module__) for name in module.__all__} == {str}


def test_only_a_weight_that_replaces_an_explicit_one_warns():
    state, default = ts.SphericalLoss(weight=0.1).state_dict(), ts.SphericalLoss()
    for loss in (default, ts.SphericalLoss(weight=0.1), ts.SphericalLoss(weight=0.1).double()):
        loss.load_state_dict(state)
    assert default.state_dict()["weight"] == default.weight == state["weight"]
    with pytest.warns(ts.SymmetryWarning, match="0.1 replaces weight=1"):
        ts.SphericalLoss(weight=1).load_state_dict(state)


def test_under_true_half_precision_float_lets_the_bandwidth_learn():
    class Half(Model):
        def configure_optimizers(self):
            self.loss.float()
            return super().configure_optimizers()

    model = Half(learnable=True)
    trainer(plugins=HalfPrecision("bf16-true"), max_epochs=1).fit(model, loader(torch.randn(64, 4)))
    assert model.encoder[0].weight.dtype == torch.bfloat16
    assert model.loss.raw_multiplier.dtype == torch.float32
    assert model.loss.raw_multiplier != 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_model_that_holds_them_can_be_exported():
    model, x = Holder(), torch.randn(8, 4)
    model.stream = StreamingSymmetryTest()
    model.stream.update(x)
    model.loss(model(x))
    scripted = torch.jit.script(model)
    torch.jit.save(scripted, io.BytesIO())
    for exported in (
        scripted,
        torch.jit.trace(model, x),
        torch.export.export(model, (x,)).module(),
    ):
        torch.testing.assert_close(exported(x), model(x))


def test_numpy_options_leave_checkpoints_loadable_with_weights_only(tmp_path):
    loss = ts.SphericalLoss(
        weight=np.float32(2),
        radius=np.float64(2),
        estimator=np.str_("paired"),
        distributed=np.True_,
    )
    scheduler = LossWeightScheduler(
        np.int64(1), target_zeta=np.float64(0.1), max_gain=np.float32(2)
    )
    monitor = SymmetryMonitor("z", max_samples=np.int64(9), center=np.zeros(4))
    run = trainer(scheduler, max_epochs=1)
    run.fit(Model(), loader(torch.randn(128, 4)))
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["callbacks"]
    measure = ts.SphericalAsymmetry(np.float32(2), kernel=np.str_("laplace"))
    torch.save([loss, monitor, measure], tmp_path / "b.pt")
    assert torch.load(tmp_path / "b.pt", weights_only=True)[0].weight == 2
