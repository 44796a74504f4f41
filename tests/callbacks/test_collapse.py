"""The monitor on dead embeddings and in long runs, and its figure."""

import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import Logger
from torch.utils.data import IterableDataset

import torchsphere as ts
from torchsphere.callbacks import SymmetryMonitor

from ..trainers import Model, loader, trainer
from .test_callbacks import EXACT, ROWS, analytic, validate


class Recorder(Logger):
    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.zetas, self.figures = {}, []

    def log_metrics(self, metrics, step):
        if "train/sphere_zeta" in metrics:
            assert step not in self.zetas
            self.zetas[step] = metrics["train/sphere_zeta"]

    def log_hyperparams(self, *_): ...

    def log_image(self, tag, figures, step):
        self.figures += figures


@pytest.mark.parametrize(("value", "center"), [(0, None), (3, "differences")])
@pytest.mark.filterwarnings("ignore:.*duplicates")
def test_a_dead_encoder_keeps_its_values_and_warns(value, center):
    with pytest.warns(ts.SymmetryWarning, match="collapsed to .* checkpoint"):
        logged = validate(SymmetryMonitor("rows", center=center), rows=0 * ROWS + value)
    found = [logged[f"val/sphere_{name}"] for name in ("zeta", "pvalue", "local_dimension")]
    assert found == [0, 1, 0]


def test_a_folded_sheet_shows_in_the_local_dimension_alone():
    rows = (torch.randn(3000, 2) @ torch.randn(2, 8) * 2 + 6 * torch.rand(8)).sin()
    (model := Model()).validation_step = lambda batch: {"rows": batch}
    logged = validate(
        SymmetryMonitor("rows"), rows=ts.whitening(rows[:1000])(rows[1000:]), model=model
    )
    assert logged["val/sphere_effective_dimension"] > 7
    assert (
        logged["val/sphere_local_dimension"]
        < 3
        < 7
        < logged["val/sphere_local_dimension_spherical"]
    )


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield from ROWS


def watching(every):
    return SymmetryMonitor(extract=lambda _, batch, __: batch, every_n_steps=every, **EXACT)


def test_a_reading_every_few_steps_is_of_the_rows_since_the_last():
    logger, batches = Recorder(), ROWS.repeat(2, 1).split(32)
    run = trainer(watching(3), logger=logger, max_epochs=-1, max_steps=10, log_every_n_steps=4)
    run.fit(Model(), loader(Endless()))
    assert logger.zetas == {
        end - 1: analytic(torch.cat(batches[end - 3 : end])) for end in (3, 6, 9)
    }
    assert run.callback_metrics["train/sphere_zeta"] == logger.zetas[8]


def test_steps_are_the_optimizer_s_and_go_on_after_resuming(tmp_path):
    logger = Recorder()
    for steps, checkpoint in ((3, None), (6, tmp_path / "a.ckpt")):
        options = {"max_epochs": -1, "max_steps": steps, "accumulate_grad_batches": 2}
        run = trainer(watching(2), logger=logger, **options)
        run.fit(Model(), loader(Endless(), 16), ckpt_path=checkpoint)
        run.save_checkpoint(tmp_path / "a.ckpt")
    assert [*logger.zetas] == [1, 3, 5]
    assert logger.zetas[1] == analytic(ROWS[:64])


def test_readings_by_steps_change_nothing():
    states = []
    for callbacks in ([], [SymmetryMonitor(module="encoder", every_n_steps=2)]):
        trainer(*callbacks).fit(model := Model(), loader(ROWS, shuffle=True))
        states.append(model.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize(("every", "message"), [(None, "no validation ran"), (99, "fewer than")])
def test_a_fit_without_a_reading_says_so(every, message):
    class NeverValidated(Model):
        validation_step = LightningModule.validation_step

    with pytest.warns(ts.SymmetryWarning, match=message):
        trainer(watching(every), max_steps=3).fit(NeverValidated(), loader(Endless()))
    trainer(SymmetryMonitor("z", stages=["test"]), max_steps=1).fit(Model(), loader(ROWS))


def test_a_model_that_may_be_validated_after_its_fit_gets_a_note_and_no_warning(caplog):
    with caplog.at_level("INFO", "lightning.pytorch"):
        trainer(watching(None), max_steps=1).fit(Model(), loader(ROWS))
    assert "gave no reading" in caplog.text


def test_the_figure_has_the_norms_and_names_no_row():
    rows, logger = 2 * torch.randn(600, 4) + torch.tensor([9, 0, 0, 0]), Recorder()
    options = {"explain": True, "plot": True, "gaussian": True, "std": 2}
    validate(SymmetryMonitor("rows", **options), rows=rows, logger=logger)
    by_title = {ax.get_title("left"): ax for ax in logger.figures[0].axes}
    observed = by_title["Quantiles of the norms"].get_lines()[1].get_ydata()
    assert observed == pytest.approx(rows.norm(dim=1).sort().values / 2)
    assert not by_title["What each row contributes"].texts
    labels = [text.get_text() for text in by_title["Which parts stand out"].texts]
    assert (labels[0][:6], labels[-1]) == ("cosine", "")


def test_one_vector_plus_noise_is_a_collapse_but_a_pretrained_model_s_cone_is_not():
    (model := Model()).validation_step = lambda batch: {"rows": batch}
    noise = torch.randn(300, 64)
    with pytest.warns(ts.SymmetryWarning, match="one vector plus"):
        validate(SymmetryMonitor("rows"), rows=torch.randn(64) + 0.01 * noise, model=model)
    for cone in (1 + 0.1 * noise, noise + 500 * torch.eye(64)[0]):
        logged = validate(SymmetryMonitor("rows"), rows=cone, model=model)
        assert logged["val/sphere_mean_cosine"] > 0.98


def test_a_reading_across_epochs_sees_each_sample_once():
    rows = torch.randn(128, 4)
    monitor = SymmetryMonitor(extract=lambda _, batch, __: batch, every_n_steps=10, **EXACT)
    (run := trainer(monitor, max_epochs=3)).fit(Model(), loader(rows, shuffle=True))
    assert float(run.callback_metrics["train/sphere_zeta"]) == analytic(rows)


def test_readings_are_on_the_loggers_axis_with_two_optimizers():
    class Two(Model):
        def training_step(self, batch):
            for optimizer in self.optimizers():
                optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.SGD(self.parameters()) for _ in range(2)]

    (model := Two()).automatic_optimization = False
    monitor = SymmetryMonitor(extract=lambda _, batch, __: batch, every_n_steps=4)
    trainer(monitor, logger=(logger := Recorder()), max_epochs=1).fit(model, loader(ROWS[:128]))
    assert [*logger.zetas] == [1, 3]


def test_an_offset_is_no_collapse_where_the_center_is_unknown():
    (model := Model()).validation_step = lambda batch: {"rows": batch}
    rows = 50 + torch.randn(200, 8)
    logged = validate(SymmetryMonitor("rows", center="differences"), rows=rows, model=model)
    assert logged["val/sphere_effective_dimension"] > 7


def test_a_refused_batch_leaves_no_hook():
    (model := Model()).on_train_batch_start = lambda batch, index: -1 if index else None
    trainer(SymmetryMonitor(module="encoder", stages="train"), max_epochs=1).fit(
        model, loader(ROWS)
    )
    assert not model.encoder._forward_hooks
