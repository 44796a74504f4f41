"""Whole objects that a release has pickled load and work, and new pickles hold public names."""

import io

import pytest
import torch

import torchsphere as ts

from .. import functions
from ..processes import python
from ..releases.differences import by_chance
from ..trainers import Model, loader, trainer
from .test_stored import STORED

pytestmark = pytest.mark.filterwarnings("ignore:the bandwidth was fitted")
X = functions.rows()
VERSIONS = [*"12345", "5b", "5c"]  # a letter marks a later release of the same format


def saved(item):
    torch.save(item, file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.fixture(params=[f"{version}{again}" for version in VERSIONS for again in ("", ", again")])
def stored(request):
    found = torch.load(STORED / f"pickles{request.param.partition(',')[0]}.pt", weights_only=False)
    return torch.load(saved(found), weights_only=False) if "again" in request.param else found


def named(stored, word):
    found = [(v, stored["values"].get(k)) for k, v in stored["objects"].items() if word in k]
    assert found
    return [(item, value) for item, value in found if value is not None]


def test_modules(stored):
    for module, value in named(stored, "asymmetry") + named(stored, "loss"):
        torch.testing.assert_close(module(X), value)
        assert "learnable=" in repr(module)
    measure = stored["objects"]["asymmetry"]
    sigma = (
        measure.multiplier.detach()
        * ts.symmetry_test(X[30:], bandwidth=measure.bandwidth).bandwidth
    )
    expected = ts.symmetry_test(X[30:], bandwidth=sigma[0], kernel=measure.kernel, generator=0)
    found = measure.test(X[30:], generator=0)
    torch.testing.assert_close((found.pvalue, found.zeta), (expected.pvalue, expected.zeta))


def test_streams_go_on(stored):
    for metric, values in named(stored, "stream"):
        metric.update(X[21:])
        result = metric.result()
        found = torch.cat([result.pvalue[None], result.zeta, result.zscore])
        torch.testing.assert_close(found[1:], values[1:])
        assert by_chance("pvalue", values[0], found[0], {"n_resamples": result.n_resamples})
    empty = stored["objects"]["empty stream"]
    empty.update(X + 1)
    assert empty.compute()["pvalue"] == 0.001


def test_results(stored):
    for result, values in named(stored, "result"):
        torch.testing.assert_close(torch.stack([result.pvalue, result.critical_value()]), values)
        assert "p-value" in repr(result)
    for explanation, zscores in named(stored, "explanation"):
        torch.testing.assert_close(explanation.zscores, zscores)
        assert "Where the asymmetry lies" in repr(explanation)
        assert ts.plots.plot_report(stored["objects"]["result"], explanation).axes
    assert stored["objects"]["power"].n.tolist() == [10, 20]
    assert isinstance(stored["objects"]["warning"], ts.SymmetryWarning)


def test_explanations_and_scores_read_as_they_did():
    stored = torch.load(STORED / "pickles2.pt", weights_only=False)
    for name in ("explanation", "explanation of a stretch", "isotropy"):
        lines = stored["values"][f"{name} in words"].splitlines()
        assert str(stored["objects"][name]).splitlines()[:4] == lines[:4]
    torch.testing.assert_close(stored["objects"]["whitening"](X), stored["values"]["whitening"])


def test_a_loss_and_its_scheduler_from_the_middle_of_a_warm_up():
    loss = torch.load(STORED / "pickles2.pt", weights_only=False)["objects"]["loss in a warm-up"]
    assert (float(loss.weight), loss.state_dict()["weight"]) == (pytest.approx(0.02), 0.5)
    stored, model = torch.load(STORED / "scheduler2.pt", weights_only=False), Model()
    model.load_state_dict(stored["model"])
    trainer(stored["used"], max_epochs=1).fit(model, loader(torch.randn(64, 4)))
    assert model.weights == pytest.approx([0.005, 0.01])


def test_callbacks(stored):
    options = {"name": "old", "max_samples": 50, "explain": True, "center": "differences"}
    fresh = ts.callbacks.SymmetryMonitor(module="encoder", seed=3, **options)
    rows, logged = torch.randn(128, 4), []
    for monitor in (stored["objects"]["monitor"], fresh):
        run = trainer(monitor, ts.callbacks.LossWeightScheduler(2), max_epochs=1)
        run.fit(Model(), loader(rows), loader(rows))
        logged.append(run.callback_metrics)
    assert logged[0] == logged[1]
    trainer(stored["objects"]["scheduler"], max_epochs=1).fit(model := Model(), loader(rows))
    assert model.weights == [0.25, 0.5, 0.75, 1]


def test_new_pickles_hold_public_names_only(stored):
    before = torch.serialization.get_safe_globals()
    torch.serialization.clear_safe_globals()
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(saved(stored["objects"]))
    finally:
        torch.serialization.add_safe_globals(before)
    ours = [name for name in names if name.startswith("torchsphere")]
    assert "torchsphere.SphericalLoss" in ours
    assert not [name for name in ours if "._" in name]


@pytest.mark.slow
def test_a_new_process_needs_no_import_and_weights_only_needs_just_the_classes():
    plain = "ts.SphericalAsymmetry, ts.SphericalLoss, ts.SymmetryResult, ts.Explanation"
    program = (
        f"import torch; torch.load({str(STORED / 'pickles1.pt')!r}, weights_only=False);"
        f"import torchsphere as ts; torch.serialization.add_safe_globals([{plain}]);"
        f"print(len(torch.load({str(STORED / 'plain_pickles1.pt')!r}, weights_only=True)))"
    )
    assert python("-c", program) == "4\n"


@pytest.mark.parametrize("version", VERSIONS[2:])
def test_a_comparison_and_a_layer(version):
    objects, values = torch.load(STORED / f"pickles{version}.pt", weights_only=False).values()
    assert objects["comparison"].difference("zeta", "b", "a") == pytest.approx(values["comparison"])
    assert objects["comparison"].to_dict() == values["comparison as a dict"]
    assert "if spherical" in str(objects["comparison"])
    mask = torch.load(STORED / "attached1.pt", weights_only=False)["mask"]
    torch.testing.assert_close(gradient_through(objects["layer"], mask), values["layer"])
    loss = objects["loss in a warm-up"]
    assert (float(loss.weight), loss.state_dict()["weight"]) == (pytest.approx(0.02), 0.5)


def test_an_overlap_and_a_layer_in_a_warm_up():
    objects, values = torch.load(STORED / "pickles4.pt", weights_only=False).values()
    assert str(objects["overlap"]) == values["overlap in words"]
    assert objects["layer in a warm-up"].strength == pytest.approx(0.02)


def gradient_through(module, mask):
    x = X.view(20, 3, 3).clone().requires_grad_()
    module(x, mask).sin().sum().backward()
    return x.grad


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("version", ["1", "4", "5b", "5c"])
def test_a_model_with_an_attached_layer(version, again):
    stored = torch.load(STORED / f"attached{version}.pt", weights_only=False)
    stored = torch.load(saved(stored), weights_only=False) if again else stored
    model, mask = stored["model"], stored["mask"]
    torch.testing.assert_close(gradient_through(model, mask), stored["gradient"])
    stored["handle"].remove()
    plain = gradient_through(functions.Masked(), mask)
    torch.testing.assert_close(gradient_through(model, mask), plain)


@pytest.mark.parametrize("version", VERSIONS[4:])
def test_a_divergence_and_all_printouts(version):
    objects, values = torch.load(STORED / f"pickles{version}.pt", weights_only=False).values()
    torch.manual_seed(0)
    torch.testing.assert_close(objects["divergence"](X), values["divergence"])
    printouts = {name: values.get(f"{name} in words") for name in objects}
    assert printouts["screen"]
    for name, text in printouts.items():
        shown = str(objects[name])
        if "explanation" in name:  # whose advice is worded when it is printed
            text, shown = (x and x.splitlines()[:4] for x in (text, shown))
        elif "comparison" in name and text:  # which goes on with a summary
            shown = shown[: len(text)]
        assert text in (None, shown)
