"""What a release has stored must open in every later one. Add files to `stored/`; change none."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere._cli.main import main
from torchsphere.callbacks import LossWeightScheduler
from torchsphere.metrics import StreamingSymmetryTest

from .. import functions, reference
from ..trainers import Model, loader, trainer

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def state():
    return torch.load(STORED / "format1.pt", weights_only=True)


def test_modules(state):
    measure, loss = ts.SphericalAsymmetry(), ts.SphericalLoss()
    measure.load_state_dict(state["asymmetry"])
    loss.load_state_dict(state["loss"])
    assert float(measure.multiplier) == pytest.approx(math.exp(0.5))
    assert float(loss.multiplier) == pytest.approx(1.25 ** math.sin(0.5))
    assert loss.weight == 0.25


def test_a_stream_that_had_seen_ten_rows(state):
    x = torch.arange(45.0).view(15, 3).sin().double()
    metric = StreamingSymmetryTest(3, fold_size=6, symmetry="central", bandwidth=1.5)
    metric.load_state_dict(state["stream"])
    metric.update(x[10:])
    expected = np.mean([reference.zeta(block, -block, 1.5) / 4 for block in x.split(3)])
    assert float(metric.compute()["zeta"]) == pytest.approx(expected)


def test_the_scheduler(state):
    scheduler, model = LossWeightScheduler(2), Model()
    scheduler.load_state_dict(state["callbacks"][scheduler.state_key])
    trainer(scheduler, max_epochs=1).fit(model, loader(torch.randn(64, 4)))
    assert model.weights[-1] == pytest.approx(0.5 * math.exp(0.25))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("format1.json", "test a.npy --explain"),
        ("format1_omnibus.json", "test a.npy --explain"),
        ("format1b.json", "test a.npy --explain"),
        ("format1c.json", "test a.npy --explain"),
        ("compare1c.json", "compare a.npy b.npy --fail-if-worse"),
        ("compare1.json", "compare a.npy b.npy --fail-if-worse"),
        ("compare1b.json", "compare a.npy b.npy --fail-if-worse"),
    ],
)
def test_json_keeps_its_keys(name, command, tmp_path, capsys, monkeypatch):
    def layout(value):
        if isinstance(value, dict):
            return {(key, *rest) for key, item in value.items() for rest in layout(item)}
        return {(type(value).__name__,)}

    monkeypatch.chdir(tmp_path)
    for file in ("a.npy", "b.npy"):
        np.save(file, torch.randn(20, 2).numpy())
    main([*command.split(), "--json"])
    stored = json.loads((STORED / name).read_text())
    assert layout(stored) <= layout(json.loads(capsys.readouterr().out))


def test_a_stream_with_the_sums_of_the_omnibus_statistic():
    x = torch.arange(120.0).view(40, 3).sin().double() + 0.5
    loaded, fresh = (
        StreamingSymmetryTest(4, fold_size=8, symmetry="central", generator=0) for _ in range(2)
    )
    loaded.load_state_dict(torch.load(STORED / "stream2.pt", weights_only=True))
    loaded.update(x[21:])
    fresh.update(x)
    assert list(loaded.result().parts) == ["offset", "axes", "finer"]
    torch.testing.assert_close(loaded.result().parts, fresh.result().parts)


def test_a_divergence_and_the_scheduler_s_second_format():
    state, loss = torch.load(STORED / "format5.pt", weights_only=True), ts.DivergenceLoss()
    loss.load_state_dict(state["divergence"])
    torch.manual_seed(0)
    found = loss(functions.rows()), loss.last_bandwidth
    torch.testing.assert_close(found, (state["loss"], state["bandwidth"]))
    (scheduler := LossWeightScheduler(2)).load_state_dict(state["scheduler"])
    trainer(scheduler, max_epochs=1).fit(model := Model(), loader(torch.randn(64, 4)))
    assert model.weights[-1] == pytest.approx(math.exp(0.12))


@pytest.mark.parametrize("name", ["stream2b.pt", "stream2c.pt"])
def test_a_stream_of_the_default_statistic_keeps_its_keys(name):
    stored = torch.load(STORED / name, weights_only=True)
    loaded, fresh = (StreamingSymmetryTest(4, fold_size=8, generator=0) for _ in range(2))
    loaded.load_state_dict(stored)
    loaded.update(functions.rows()[21:])
    fresh.update(functions.rows())
    torch.testing.assert_close(loaded.result().parts, fresh.result().parts)
    assert [*fresh.state_dict()] == [*stored]


@pytest.mark.parametrize("kernel", ["gaussian", "student"])
def test_a_state_that_names_no_kernel_loads_without_a_warning(kernel):
    stored = torch.load(STORED / "kernels5c.pt", weights_only=True)[kernel]
    (loss := ts.DivergenceLoss(kernel=kernel)).load_state_dict(stored["state"])
    torch.manual_seed(0)
    torch.testing.assert_close(loss(functions.rows()), stored["value"])
