"""The monitor on tokens, views, structured outputs and compiled models."""

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils.data import StackDataset

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor

from ..reference import stretched
from ..trainers import Model, loader, trainer
from .test_callbacks import EXACT, ROWS, analytic, validate


class Stepping(Model):
    def __init__(self, step, encoder=None):
        super().__init__()
        self.step, self.encoder = step, encoder or nn.Identity()

    def validation_step(self, batch):
        self.step(self.encoder, batch)


def padded():
    mask = torch.rand(100, 5) < 0.4
    tokens = stretched(100, 5, 4).masked_fill(~mask[..., None], torch.nan)
    return tokens, mask, StackDataset(tokens=tokens, attention_mask=mask)


@pytest.mark.parametrize("mask", ["attention_mask", lambda batch: batch["attention_mask"]])
@pytest.mark.parametrize("field", ["last", "all.-1"])
def test_padded_tokens_in_a_mapping(mask, field):
    class Encoder(nn.Module):
        def forward(self, x):
            return {"last": x, "all": [x + 1, x]}

    tokens, real, rows = padded()
    options = {"module": "encoder", "field": field, "layout": "ntd", "mask": mask, "pool": "last"}
    model = Stepping(lambda encoder, batch: encoder(batch["tokens"]), Encoder())
    monitors = (
        SymmetryMonitor(**options, **EXACT),
        SymmetryMonitor(name="all", whole_epoch=True, **options),
    )
    logged = validate(*monitors, rows=rows, model=model)
    expected = ts.as_rows(tokens, "ntd", mask=real, pool="last")[real.any(1)]
    assert logged["val/sphere_zeta"] == analytic(expected)
    assert logged["val/all_pvalue"] < 0.05
    with pytest.raises(TypeError, match=r"field=, one of \['last', 'all'\]"):
        validate(SymmetryMonitor(module="encoder"), rows=rows, model=model)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_a_layer_inside_a_transformer_that_drops_padding():
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1).eval()
    x, mask = torch.randn(64, 6, 4), torch.arange(6) < torch.randint(1, 5, (64, 1))
    model = Stepping(
        lambda encoder, batch: encoder(batch[0], src_key_padding_mask=~batch[1]), encoder
    )
    monitor = SymmetryMonitor(module="encoder.layers.0", layout="ntd", mask=1, pool="mean", **EXACT)
    z = ts.as_rows(encoder(x, src_key_padding_mask=~mask).detach(), "ntd", mask=mask, pool="mean")
    assert validate(monitor, rows=StackDataset(x, mask), model=model)[
        "val/sphere_zeta"
    ] == analytic(z)


def test_views_joined_by_cat_warn_once_and_have_a_layout():
    model = Stepping(lambda encoder, x: encoder(torch.cat([x, x + 0.01])))
    with pytest.warns(ts.SymmetryWarning, match="layout='vnd'") as caught:
        validate(SymmetryMonitor(module="encoder"), model=model)
    assert sum(w.category is ts.SymmetryWarning for w in caught) == 1
    logged = validate(SymmetryMonitor(module="encoder", layout="vnd", **EXACT), model=model)
    assert logged["val/sphere_zeta"] == analytic(ROWS)


@pytest.mark.filterwarnings("ignore:.*duplicates")
def test_other_doubts():
    tokens = Stepping(
        lambda encoder, batch: encoder(batch["tokens"].nan_to_num() + torch.randn(1, 5, 4))
    )
    for options, words in (({}, "layout='ntd'"), ({"layout": "ntd"}, "mask='attention_mask'")):
        with pytest.warns(ts.SymmetryWarning, match=words):
            validate(SymmetryMonitor(module="encoder", **options), rows=padded()[2], model=tokens)


class Plain(Model):
    def training_step(self, batch):
        return self.encoder(batch).square().mean()


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False])
def test_a_compiled_model_logs_the_eager_values_from_few_graphs(whole):
    logged, counter = [], CompileCounter()
    for compiled in (False, True):
        model = Plain()
        if compiled and whole:
            model = torch.compile(model, backend=counter)
        elif compiled:
            model.encoder = torch.compile(model.encoder, backend=counter)
        run = trainer(SymmetryMonitor(module="encoder.2", stages=["train", "val"]), max_epochs=3)
        run.fit(model, loader(ROWS[:150]), loader(ROWS[:150]))
        logged.append(run.callback_metrics)
    torch.testing.assert_close(*logged)
    assert 0 < counter.frame_count <= 5  # of 32 steps


@pytest.mark.parametrize("fullgraph", [True, False])
def test_a_checkpointed_encoder_stays_compiled(fullgraph):
    model, counter = Plain(), CompileCounter()
    inner = checkpoint_wrapper(nn.Sequential(nn.Linear(4, 4), nn.Tanh()))
    torch.compiler.reset()
    model.encoder = torch.compile(inner, backend=counter, fullgraph=fullgraph)
    run = trainer(SymmetryMonitor(module="encoder", stages=["train"]), limit_val_batches=0)
    run.fit(model, loader(ROWS))
    assert counter.frame_count == 1
    assert 0 < run.callback_metrics["train/sphere_pvalue"] <= 1


def test_extract_runs_under_the_trainer_s_autocast():
    monitor = SymmetryMonitor(extract=lambda model, _, outputs: model.encoder(outputs["z"]))
    assert validate(monitor, precision="bf16-mixed")["val/sphere_effective_rank"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("before", ["forward", "loss"])
def test_a_schedule_reaches_code_that_was_compiled_before_it_began(before):
    class Fixed(Model):
        def forward(self, x):
            return self.loss(x)

        def training_step(self, batch):
            self.weights.append(float(loss := self(batch)))
            return loss.requires_grad_()

    model, x, counter = Fixed(), torch.randn(32, 8) + 1, CompileCounter()
    if before == "forward":
        model.forward = torch.compile(model.forward, backend=counter, fullgraph=True)
    else:
        model.loss.compile(backend=counter, fullgraph=True)
    torch.compiler.reset()
    full = float(model(x))
    trainer(LossWeightScheduler(100), max_epochs=4).fit(model, loader(x))
    assert model.weights == pytest.approx([full * step / 100 for step in (1, 2, 3, 4)], rel=1e-4)
    assert counter.frame_count <= 2
