import math

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsphere as ts
from torchsphere._base.distributed import Ranks
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.callbacks._reservoir import Reservoir

from ..reference import assert_mean, stretched
from ..trainers import Model, loader, trainer

NAMES = ["zeta", "zscore", "pvalue", "effective_rank", "radius_spread"]
NAMES += ["mean_cosine", "effective_dimension", "local_dimension", "local_dimension_spherical"]
ROWS = stretched(160, 4, by=3, generator=torch.Generator().manual_seed(0))
EXACT = {"method": "rotation", "n_resamples": 19}  # its ζ̂ is free of random twins


def validate(*monitors, rows=ROWS, model=None, **options):
    run = trainer(*monitors, **options)
    loaders = [loader(part) for part in rows] if isinstance(rows, list) else loader(rows)
    run.validate(model or Model(), loaders, verbose=False)
    return {name: float(value) for name, value in run.callback_metrics.items()}


def analytic(rows):
    return pytest.approx(float(ts.zeta(rows, estimator="analytic")), rel=1e-4)


def test_logs_the_test_and_the_signs_of_collapse():
    logged = validate(SymmetryMonitor(key="rows", explain=True, **EXACT))
    assert list(logged) == [f"val/sphere_{n}" for n in [*NAMES, "offset", "spread", "finer"]]
    zeta, _, pvalue, rank, spread, cosine, dimension, local, spherical, *parts = logged.values()
    singular = torch.linalg.svdvals(ROWS - ROWS.mean(0))
    assert zeta == analytic(ROWS)
    assert cosine == pytest.approx(float(ts.isotropy(ROWS).mean_cosine), rel=1e-4)
    assert dimension == pytest.approx(float(ts.isotropy(ROWS).effective_dimension))
    assert local == pytest.approx(ts.local_dimension(ROWS).value)
    assert spherical == pytest.approx(4, rel=4 / (9 * len(ROWS) / 4) ** 0.5)
    assert sum(parts) == analytic(ROWS)
    assert pvalue == pytest.approx(0.05)
    assert rank == pytest.approx(math.exp(torch.special.entr(singular / singular.sum()).sum()))
    assert spread == pytest.approx(float(ROWS.norm(dim=1).std() / ROWS.norm(dim=1).mean()))


def test_sources_and_several_monitors():
    model = Model().eval()
    logged = validate(
        SymmetryMonitor(key="z", name="a", **EXACT),
        SymmetryMonitor(module="encoder.0", name="b", **EXACT),
        SymmetryMonitor(extract=lambda model, x, _: torch.stack([x + 1, -x]), name="c", **EXACT),
        model=model,
    )
    assert logged["val/a_zeta"] == analytic(model.encoder(ROWS).detach())
    assert logged["val/b_zeta"] == analytic(model.encoder[0](ROWS).detach())
    assert logged["val/c_zeta"] == analytic(ROWS + 1)
    assert not model.encoder[0]._forward_hooks


def test_dataloaders_are_kept_apart():
    logged = validate(SymmetryMonitor(key="rows", **EXACT), rows=[ROWS, ROWS[:50] + 2])
    assert logged["val/sphere_zeta/dataloader_idx_0"] == analytic(ROWS)
    assert logged["val/sphere_zeta/dataloader_idx_1"] == analytic(ROWS[:50] + 2)


def test_a_whole_epoch_is_streamed():
    rows = torch.randn(1500, 4) + 0.2
    options = {"symmetry": "central", "block_size": 100}
    logged = validate(
        SymmetryMonitor("rows", whole_epoch=True, max_samples=9, **options), rows=rows
    )
    metric = ts.metrics.StreamingSymmetryTest(**options)
    metric.update(rows)
    assert logged["val/sphere_zeta"] == pytest.approx(float(metric.compute()["zeta"]))


def test_the_sample_is_bounded_and_uniform():
    means = []
    for seed in range(200):
        reservoir = Reservoir(20, torch.Generator().manual_seed(seed))
        for batch in torch.arange(300.0)[:, None].tensor_split([3, 100, 110, 290]):
            reservoir.add(reservoir.draw_keys(len(batch)), batch)
            assert len(reservoir._rows) <= 20
        assert len(reservoir.sample(Ranks())[0].unique()) == 20
        means.append(reservoir.sample(Ranks())[0].mean())
    assert_mean(torch.stack(means), 149.5)


def test_watching_changes_nothing():
    def noisy(model, batch, outputs):
        return model.encoder(batch + torch.randn_like(batch))

    stages = ("train", "val", "test")
    monitors = [
        SymmetryMonitor(module="encoder.0", stages=stages, whole_epoch=True, center="differences"),
        SymmetryMonitor(extract=noisy, name="noisy", stages=stages, explain=True),
    ]
    states = []
    for callbacks in ([], monitors):
        model, run = Model(), trainer(*callbacks)
        run.fit(model, loader(ROWS, shuffle=True), loader(ROWS))
        states.append(model.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert {"train/sphere_zeta", "val/noisy_finer"} <= set(run.callback_metrics)
    assert "test/sphere_pvalue" in run.test(model, loader(ROWS), verbose=False)[0]


def test_sanity_check_validate_first_and_epochs_do_not_mix():
    calls = []

    def extract(model, batch, outputs):
        calls.append(model.trainer.sanity_checking)
        return batch + model.current_epoch

    model, run = Model(), trainer(SymmetryMonitor(extract=extract, **EXACT))
    run.validate(model, loader(ROWS * 9), verbose=False)
    run.fit(model, loader(ROWS), loader(ROWS))
    assert calls == [False] * 15
    assert float(run.callback_metrics["val/sphere_zeta"]) == analytic(ROWS + 1)


def test_checkpoints_and_early_stopping_follow_it(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="val/sphere_zeta", mode="max")
    stop = EarlyStopping("val/sphere_zeta", mode="max", patience=1)
    monitor = SymmetryMonitor(extract=lambda m, x, _: x + 9 / (1 + 3 * m.current_epoch), **EXACT)
    run = trainer(monitor, best, stop, max_epochs=9, enable_checkpointing=True)
    run.fit(Model(), loader(ROWS), loader(ROWS))
    assert run.current_epoch == 2
    assert float(best.best_model_score) == analytic(ROWS + 9)


def test_resuming_gives_the_uninterrupted_run(tmp_path):
    def fit(epochs, checkpoint=None):
        model = Model(weight=0.5, learnable=True)
        model.encoder[3].p = 0
        scheduler = LossWeightScheduler(3, target_zeta=1e-3, rate=0.1)
        run = trainer(SymmetryMonitor("z", stages=["train", "val"]), scheduler, max_epochs=epochs)
        run.fit(model, loader(ROWS), loader(ROWS), ckpt_path=checkpoint)
        return run

    fit(1).save_checkpoint(tmp_path / "first.ckpt")
    resumed, whole = fit(3, tmp_path / "first.ckpt"), fit(3)
    assert resumed.callback_metrics == whole.callback_metrics


def test_non_finite_embeddings_warn_and_the_run_goes_on():
    rows = torch.cat([ROWS, ROWS[:3] * torch.nan])
    with pytest.warns(ts.SymmetryWarning, match="left out 3 of 163"):
        assert validate(SymmetryMonitor("rows", **EXACT), rows=rows)["val/sphere_zeta"] == analytic(
            ROWS
        )
    with pytest.warns(ts.SymmetryWarning, match="left out|too few"):
        logged = validate(SymmetryMonitor("rows", whole_epoch=True), rows=ROWS / 0)
    assert math.isnan(logged["val/sphere_pvalue"])


def test_tensorboard_gets_the_parts_and_a_figure(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    validate(SymmetryMonitor("rows", explain=True, plot=True), logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    assert events.Scalars("val/sphere_spread")[0].value > 0.01
    assert events.Images("val/sphere")[0].encoded_image_string.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("monitors", "message"),
    [
        ([{"key": "embeddings"}], r"no key 'embeddings': use one of \['z', 'rows'\]"),
        ([{"module": "body"}], r"no submodule 'body': use one of \['encoder', 'encoder.0'"),
        ([{"extract": lambda model, x, _: x[:, 0]}], r"shape \(n, d\)"),
        ([{"key": "z"}, {"key": "rows"}], "its own name"),
        ([{"module": "loss"}], "gave no embeddings in a whole val epoch"),
        ([{}], "exactly one of"),
        ([{"key": "z", "stages": ["fit"]}], "'val', 'train', 'test'"),
        ([{"key": "z", "kernel": "x"}], "'gaussian'"),
        ([{"key": "z", "centre": "mean"}], "centre"),
        ([{"key": "z", "whole_epoch": True, "method": "rotation"}], "swap test on blocks"),
    ],
)
def test_mistakes_are_explained(monitors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        validate(*(SymmetryMonitor(**options) for options in monitors))


def test_warm_up():
    model = Model(weight=2.0)
    trainer(LossWeightScheduler(4), max_epochs=1).fit(model, loader(ROWS))
    assert model.weights == [0.5, 1, 1.5, 2, 2]


@pytest.mark.parametrize(("target", "final"), [(1e-9, 3), (1.0, 1 / 3)])
def test_steering_moves_the_weight_toward_the_target_within_bounds(target, final):
    model = Model()
    scheduler = LossWeightScheduler(target_zeta=target, rate=0.5, max_gain=3)
    trainer(scheduler, max_epochs=1).fit(model, loader(ROWS))
    assert model.weights[0] == 1
    assert model.weights[-1] == pytest.approx(final)


def test_the_scheduler_needs_a_job_and_a_loss():
    with pytest.raises(ValueError, match="nothing to schedule"):
        LossWeightScheduler()
    with pytest.raises(ValueError, match=r"one of \['loss'\]"):
        trainer(LossWeightScheduler(2, module="other")).fit(Model(), loader(ROWS))


BROKEN = {
    "zero": lambda x: 0 * x,
    "nearly all zero": lambda x: x * (x[:, :1] > 1.7),
    "constant": torch.ones_like,
    "one line": lambda x: x[:, :1].expand_as(x),
    "huge": lambda x: 5e37 * x,
    "tiny": lambda x: 1e-44 * x,
    "beyond the limit": lambda x: 1e305 * x.double(),
    "NaN": lambda x: x * torch.nan,
}


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
@pytest.mark.parametrize("kind", BROKEN)
def test_no_value_ends_the_run_that_a_monitor_watches(kind):
    settings = [
        {"whole_epoch": True, "center": "differences"},
        {"whole_epoch": True, "center": [1.0] * 4, "gaussian": True, "std": None},
        {"center": "median", "explain": True},
        {"symmetry": "elliptical", "explain": True},
        {"bandwidth": ["median", 1.0], "explain": True, "gaussian": True},
        {"bandwidth": "learned"},
    ]
    monitors = [
        SymmetryMonitor("z", name=str(i), n_resamples=19, **x) for i, x in enumerate(settings)
    ]
    model = Model()
    model.validation_step = lambda batch: {"z": BROKEN[kind](batch)}
    (logged,) = trainer(*monitors).validate(model, loader(torch.randn(64, 4)), verbose=False)
    assert {f"val/{i}_pvalue" for i in range(len(settings))} <= logged.keys()
    if kind == "zero":  # a collapse is a reading, and no reason for EarlyStopping to see NaN
        assert (logged["val/0_pvalue"], logged["val/0_effective_rank"]) == (1, 0)
