"""The callbacks."""

import pytest
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.utils.data import DistributedSampler, IterableDataset

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor

from ..callbacks.test_callbacks import EXACT, analytic
from ..callbacks.test_within_share import Passing, by_definition
from ..reference import stretched
from ..trainers import Model, loader, trainer
from . import SIZE, assert_agreed, mine


class Share(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def check_the_monitor_sees_each_row_once():
    x = stretched(100, 4)  # the sampler pads these to 102
    for rows in (x, Share(mine(x, [0, 3])), Share(mine(x, [99, 100]))):
        monitors = [
            SymmetryMonitor("rows", method="rotation", n_resamples=19),
            SymmetryMonitor("rows", name="all", whole_epoch=True),
        ]
        run = trainer(*monitors, strategy="ddp", devices=SIZE)
        run.validate(Model(), loader(rows, 11), verbose=False)
        logged = {name: float(value) for name, value in run.callback_metrics.items()}
        expected = float(ts.zeta(x, estimator="analytic"))
        assert logged["val/sphere_zeta"] == pytest.approx(expected, rel=1e-4)
        assert_agreed(logged)


def check_training_with_both_callbacks():
    x, model = stretched(100, 4), Model(learnable=True)
    monitor = SymmetryMonitor("z", stages=["train", "val"])
    run = trainer(monitor, LossWeightScheduler(target_zeta=1e-3), strategy="ddp", devices=SIZE)
    run.fit(model, loader(x, 17, shuffle=True), loader(x))
    assert_agreed({name: float(value) for name, value in run.callback_metrics.items()})
    assert_agreed([model.weights, model.loss.multiplier.item()])
    assert model.weights[-1] > 1


def check_readings_every_few_steps():
    x, model = stretched(200, 4), Model()
    monitor = SymmetryMonitor(extract=lambda _, batch, __: batch, every_n_steps=3, **EXACT)
    run = trainer(monitor, strategy="ddp", devices=SIZE, max_steps=4)
    run.fit(model, loader(x, 10, sampler=DistributedSampler(x, shuffle=False)))
    assert float(run.callback_metrics["train/sphere_zeta"]) == analytic(x[: 3 * SIZE * 10])


def check_the_within_share_spans_all_ranks():
    z = 5 * torch.arange(31.0)[:, None, None] + torch.randn(31, 4, 3)  # the sampler pads these
    samples = [{"z": x} for x in z]
    for rows in (
        samples,
        Share([{"z": x} for x in mine(z.flatten(1), [3, 9]).view(-1, 4, 3)]),
    ):
        monitor = SymmetryMonitor("z", layout="ntd", n_resamples=19)
        (logged,) = trainer(monitor, strategy="ddp", devices=SIZE).validate(
            Passing(), loader(rows, 4), verbose=False
        )
        assert logged["val/sphere_within_share"] == pytest.approx(by_definition(z), rel=1e-4)


def check_ranks_that_share_a_batch_count_once():
    class Replicated(Passing):
        def configure_model(self): ...

        def validation_step(self, batch):
            return {"z": batch}

    x = stretched(100, 4)
    strategy = ModelParallelStrategy(data_parallel_size=1, tensor_parallel_size=SIZE)
    run = trainer(
        SymmetryMonitor("z", method="rotation", n_resamples=19), strategy=strategy, devices=SIZE
    )
    run.validate(Replicated(), loader(x, 11), verbose=False)
    expected = float(ts.zeta(x, estimator="analytic"))
    assert float(run.callback_metrics["val/sphere_zeta"]) == pytest.approx(expected, rel=1e-4)
