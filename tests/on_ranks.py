"""Checks that `test_distributed` runs in three real gloo processes, with other data on each."""

import copy
import datetime
import json
import sys
import traceback
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import IterableDataset

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.metrics import StreamingSymmetryTest

from . import reference
from .models import Model, loader, trainer
from .reference import assert_mean, stretched

SIZE = 3


def mine(x, cuts):
    return x.tensor_split(cuts, -2)[dist.get_rank()]


def assert_agreed(value):
    values = [None] * SIZE
    dist.all_gather_object(values, value)
    assert all(other == values[0] for other in values)


def check_ddp_gradients_equal_those_of_one_process():
    for cuts, estimator in [([20, 40], "analytic"), ([1, 1], "analytic"), ([7, 50], "paired")]:
        x = stretched(2, 60, 5, dtype=torch.float64)
        model = nn.Sequential(
            nn.Linear(5, 4), ts.SphericalLoss(learnable=True, estimator=estimator)
        )
        alone = copy.deepcopy(model.double())
        alone[1].distributed = False
        parallel = nn.parallel.DistributedDataParallel(model)
        values = []
        for module, rows, seed in ((alone, x, 0), (parallel, mine(x, cuts), dist.get_rank())):
            with torch.random.fork_rng():
                torch.manual_seed(seed)
                values.append(module(rows))
            values[-1].backward()
        torch.testing.assert_close(*values)
        torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (model, alone)))


def check_shards_give_the_result_of_one_process():
    x = stretched(2500, 3, by=1.1, dtype=torch.float64)
    for cuts, options in [
        ([900, 900], {}),
        ([0, 1], {"center": "differences"}),
        ([1000, 2500], {"block_size": 512}),
        ([5, 700], {"block_size": 600, "center": "differences", "kernel": "laplace"}),
        ([5, 700], {"block_size": 8, "center": "median"}),
        ([5, 700], {"block_size": 64, "augmented": -x}),
    ]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "center='median'")
            expected = ts.symmetry_test(x, generator=1, **options)
            shard = {k: mine(v, cuts) if k == "augmented" else v for k, v in options.items()}
            found = ts.symmetry_test(mine(x, cuts), distributed=True, generator=1, **shard)
        for name in ("pvalue", "zeta", "standard_error", "bandwidth", "null_distribution", "parts"):
            torch.testing.assert_close(getattr(found, name), getattr(expected, name))
        assert found.n == len(x)
        assert_agreed(found.null_distribution.tolist())


def check_many_runs_of_blocks():
    x = stretched(101_000, 2, by=1.05)
    options = {"block_size": 512, "bandwidth": "median", "generator": 1}
    found = ts.symmetry_test(mine(x, [70_000, 70_001]), distributed=True, **options)
    torch.testing.assert_close(found.zscore, ts.symmetry_test(x, **options).zscore)


def check_fitted_centers_and_shapes():
    x = stretched(150, 3, by=1.1, dtype=torch.float64) + 2
    for options in ({"center": "mean"}, {"center": "median", "symmetry": "elliptical"}):
        found = ts.symmetry_test(mine(x, [0, 100]), distributed=True, generator=1, **options)
        expected = ts.symmetry_test(x, generator=1, **options)
        torch.testing.assert_close(found.null_distribution, expected.null_distribution)
        torch.testing.assert_close(found.parts, expected.parts)
    with pytest.warns(ts.SymmetryWarning, match="centered by their own"):
        assert not ts.symmetry_test(mine(x - x.mean(0), [7, 100]), distributed=True).exact


def check_rotation_and_learned_bandwidths():
    x = stretched(330, 3, by=1.2, dtype=torch.float64)
    for options in ({}, {"block_size": 100}, {"bandwidth": "learned", "stop_after": 300}):
        options = {"method": "rotation", "bandwidth": "median", "generator": 1} | options
        found = ts.symmetry_test(mine(x, [0, 100]), distributed=True, n_resamples=400, **options)
        torch.testing.assert_close(
            found.zscore, ts.symmetry_test(x, n_resamples=400, **options).zscore
        )
        null = found.null_distribution[: found.n_resamples]
        assert_mean(null**2, (found.zeta / found.zscore) ** 2)
        assert_agreed(null.tolist())


def check_ranks_seeded_alike_draw_independent_twins():
    drawn = []

    def recorded(x, generator):
        signs = torch.randn(len(x), 1, generator=generator).sign()
        drawn.append(signs[:64].flatten().tolist())
        return x * signs

    x = mine(torch.randn(9000, 3), [3000, 6000])
    ts.symmetry_test(x, symmetry=recorded, block_size=512, distributed=True)
    metric = StreamingSymmetryTest(symmetry=recorded, generator=0)
    metric.update(x)
    everyone = [None] * SIZE
    dist.all_gather_object(everyone, drawn)
    draws = [tuple(signs) for theirs in everyone for signs in theirs]
    assert len(set(draws)) == len(draws) > 2 * SIZE


def check_ranks_seeded_differently_agree():
    torch.manual_seed(dist.get_rank())
    assert_agreed(float(ts.symmetry_test(torch.randn(30, 3), distributed=True).statistic))


def check_bad_input_on_one_rank_raises_on_all():
    good = torch.randn(3000, 3) + dist.get_rank()
    for x, options, message in [
        (good / 0, {}, "infinity in row 0"),
        (good[0], {}, "shape"),
        (good[:, :2], {}, "one d"),
        ("text", {}, "real numbers"),
        (good, {"kernel": "x"}, "unknown kernel"),
        (good, {"n_resamples": 99}, "n_resamples"),
        (good, {"symmetry": lambda x, generator: 2 * x}, "length of a row"),
    ]:
        fine = {"symmetry": lambda x, generator: -x} if "symmetry" in options else {}
        x, options = (x, options) if dist.get_rank() == 1 else (good, fine)
        with pytest.raises((ValueError, TypeError), match=message):
            ts.symmetry_test(x, block_size=512, distributed=True, **options)
    with pytest.raises(ValueError, match="at least 2 rows"):
        ts.symmetry_test(good[:0], distributed=True)


def check_a_subgroup():
    x, group = stretched(80, 3), dist.new_group([0, 2])
    if dist.get_rank() != 1:
        found = ts.symmetry_test(mine(x, [30, 30]), distributed=group, generator=0)
        torch.testing.assert_close(found.zeta, ts.symmetry_test(x, generator=0).zeta)


def check_streams_join():
    x, cuts = stretched(900, 3, dtype=torch.float64) + 0.1, [0, 630]
    metric = StreamingSymmetryTest(100, symmetry="central", bandwidth=1.5)
    for batch in mine(x, cuts).split(64) if dist.get_rank() else ():
        metric.update(batch)
    blocks = [block for shard in x.tensor_split(cuts)[1:] for block in shard.split(100)]
    total = sum(reference.g_matrix(block, -block, 1.5).sum() / 4 for block in blocks)
    result = metric.result()
    assert float(result.zeta) == pytest.approx(total / sum(len(b) * (len(b) - 1) for b in blocks))
    assert_agreed(float(result.pvalue))

    states = [metric.state_dict() for _ in range(SIZE)]
    dist.all_gather_object(states, metric.state_dict())
    metric.load_state_dict(states[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rank . loaded the state of rank 1")
        assert metric.result().n == 630


class Shard(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def check_the_monitor_sees_each_row_once():
    x = stretched(100, 4)  # the sampler pads these to 102
    for rows in (x, Shard(mine(x, [0, 3])), Shard(mine(x, [99, 100]))):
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


CHECKS = {name: f for name, f in globals().copy().items() if name.startswith("check_")}


def main():
    warnings.simplefilter("error", ts.SymmetryWarning)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    failures = {}
    for name, check in CHECKS.items():
        torch.manual_seed(0)
        try:
            check()
            failures[name] = None
        except BaseException:
            failures[name] = traceback.format_exc()
        Path(sys.argv[1], f"{dist.get_rank()}.json").write_text(json.dumps(failures))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
