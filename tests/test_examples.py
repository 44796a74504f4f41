"""Every example and every config runs, briefly."""

import json
import math
import re

import pytest
import torch
import yaml
from scipy import stats

from examples import demo, flow, layers, magic, plain_loop, tokens, train, world_model
from examples.reproduce import __main__ as reproduce
from examples.reproduce import differences, rivals
from examples.reproduce.jobs import Job, run
from examples.reproduce.laws import Point, published, sampler
from examples.reproduce.report import errors_apart

from .processes import ROOT, free_port, python, torchrun
from .reference import ERRORS

BRIEFLY = ["--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"]


@pytest.mark.slow
def test_the_demo_shows_the_loss_at_work(capsys, tmp_path):
    demo.main(["--steps", "120", "--picture", str(picture := tmp_path / "demo.png")])
    out = capsys.readouterr().out
    assert out.endswith(f"{picture}.\n")
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "learned bandwidth" in out
    assert "of the 250 stretched" in out
    rows = [line.split()[-3:] for line in out.splitlines() if " of 16" in line]
    (zeta_without, _, accuracy_without), (zeta, _, accuracy) = (map(float, row) for row in rows)
    assert zeta < zeta_without / 10
    assert accuracy > max(0.9, accuracy_without)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "words"),
    [(plain_loop, "accuracy"), (layers, "7 Linear"), (tokens, "effective dimension")],
)
def test_scripts(example, words, capsys):
    example.main(["--steps", "3"])
    assert words in capsys.readouterr().out


@pytest.mark.slow
def test_the_flow_s_latents_become_gaussian(capsys):
    flow.main(["--steps", "500"])
    _, first, *_, last = (line.split() for line in capsys.readouterr().out.splitlines())
    assert float(first[2]) == 0.001
    assert float(last[3]) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_world_model_collapses_along_time_and_is_cured(capsys):
    world_model.main([])
    _, *lines = capsys.readouterr().out.splitlines()
    (dimension, share, score), (_, cured_share, cured) = (map(float, x.split()[-3:]) for x in lines)
    assert (dimension > 6, share < 0.01, score < 0.2) == (True, True, True)
    assert (cured_share > 0.02, cured > 0.9) == (True, True)


def test_magic(magic_path, capsys):
    magic.main([str(magic_path), "--repetitions", "40"])
    rates = re.findall(r"n = \d+: power ([\d.]+)", capsys.readouterr().out)
    # One feature's spread is hundreds of times another's, which no sample of this size hides.
    assert rates == ["1.000", "1.000"]
    differences.main([str(magic_path), "--repetitions", "2"])
    out = capsys.readouterr().out
    assert "| 6c | 200 |" in out
    assert "| 1c | 60 | 64 | paper | 40 |" in out


@pytest.mark.slow
@pytest.mark.parametrize("config", ["self_supervised", "supervised", "monitor_only"])
def test_trainer_configs(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train"])
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # Lightning exports its seed: undo that afterwards
    cli = train.main(["fit", "--config", str(ROOT / "configs" / f"{config}.yaml"), *BRIEFLY])
    assert math.isfinite(cli.trainer.callback_metrics["val/sphere_zeta"])
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["epoch"] == 0


@pytest.mark.slow
def test_the_ddp_config(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    config = ROOT / "configs" / "ddp.yaml"
    out = python("-m", "examples.train", "fit", "--config", config, *BRIEFLY, cwd=tmp_path)
    assert "val/sphere_pvalue" in out


@pytest.mark.slow
def test_torchrun():
    assert "10,000 rows" in torchrun(2, "examples.sharded", "--rows", 5000)


def test_the_reproduction_covers_every_published_point():
    config = yaml.safe_load((ROOT / "configs" / "reproduce.yaml").read_text())
    jobs = [job for job in reproduce.plan(config, magic=True) if job.test == "paper"]
    assert len(jobs) == 239
    assert {(job.repetitions, job.n_resamples) for job in jobs} == {(1000, 500)}
    for point in published():
        if not point.example.startswith("MAGIC"):
            assert sampler(point)(5, torch.Generator()).shape == (5, point.d)


@pytest.mark.slow
def test_the_reproduction_resumes(tmp_path):
    config = yaml.safe_load((ROOT / "configs" / "reproduce_quick.yaml").read_text())
    config |= {"examples": ["4a"], "processes": 1, "output": str(tmp_path)}
    (path := tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    jobs = reproduce.plan(config, magic=False)
    finished = jobs[0]._asdict() | {"point": jobs[0].point._asdict(), "rate": 0.123}
    (log := tmp_path / "rates.jsonl").write_text(json.dumps(finished) + '\n{"point": {"exa')
    assert "rotation" in python("-m", "examples.reproduce", path)
    rates = reproduce.saved(log)
    assert set(rates) == set(jobs)
    assert rates[jobs[0]] == 0.123
    assert rates[jobs[-1]] == run(jobs[-1], None)
    assert (tmp_path / "power.png").exists()


def test_the_asymptotic_rivals_are_calibrated():
    x = torch.randn(400, 500, 4).double()
    for pvalues in (rivals.optimal_transport(x), rivals.projection_pursuit(x, torch.Generator())):
        assert stats.kstest(pvalues, "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_the_reconstructed_monte_carlo_rival_has_its_published_power():
    job = Job(Point("3d", "origin", 100, 5, 0), "DT", 150, 199, 0)
    assert abs(errors_apart(job, run(job, None))) <= ERRORS
