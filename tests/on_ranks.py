"""Checks that `test_distributed` runs in three real gloo processes, with other data on each."""

import copy
import datetime
import io
import json
import math
import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor
from torch.utils.data import DistributedSampler, IterableDataset
from torch.utils.flop_counter import FlopCounterMode

import torchsphere as ts
from benchmarks.counting import Reads
from torchsphere._core.inference import route
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.metrics import StreamingSymmetryTest

from . import reference
from .callbacks.test_callbacks import EXACT, analytic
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
    for cuts, options in [
        ([20, 40], {"equal_batches": True}),
        ([1, 1], {}),
        ([7, 50], {"estimator": "paired"}),
        ([300, 590], {"spread": 2.0, "radius": None}),
        ([7, 50], {"spread": 2.0, "estimator": "paired", "block_size": 8}),
        ([0, 50], {"block_size": 40}),
        ([0, 50], {"spread": 1.0}),
        ([7, 50], {"norms": "gaussian", "spread": 1.0}),
        ([0, 50], {"norms": "gaussian", "block_size": 8}),
    ]:
        assert_as_one_process(ts.SphericalLoss(learnable=True, **options), cuts)


def check_the_divergence_is_that_of_the_joined_batch():
    for cuts, options in [
        ([20, 40], {"equal_batches": True}),
        ([1, 1], {"layout": "vnd"}),
        ([300, 590], {"radius": None}),
        ([0, 50], {"block_size": 8}),
    ]:
        assert_as_one_process(ts.DivergenceLoss(learnable=True, **options), cuts)


def check_one_rank_compiled_and_the_others_not():
    z, loss = stretched(1200, 4), ts.DivergenceLoss(equal_batches=True)
    compiled = torch.compile(loss, backend="eager") if dist.get_rank() == 1 else loss
    found = []
    for call in (loss, compiled):
        torch.manual_seed(1)
        value = call(rows := mine(z, [400, 800]).clone().requires_grad_())
        found.append((value, torch.autograd.grad(value, rows)))
    torch.testing.assert_close(*found)


def check_a_rank_that_needs_no_gradient():
    z = stretched(60, 4)
    for loss in (ts.DivergenceLoss(), ts.SphericalLoss(), ts.SphericalLoss(block_size=8)):
        found = []
        for others_too in (True, False):
            torch.manual_seed(1)
            rows = mine(z, [30, 30]).clone().requires_grad_(others_too or dist.get_rank() == 0)
            value = loss(rows)
            found.append(torch.autograd.grad(value, rows) if dist.get_rank() == 0 else value)
        torch.testing.assert_close(*found)


def assert_as_one_process(loss, cuts):
    x = stretched(2, 600 if cuts[0] > 60 else 60, 5, dtype=torch.float64)
    model = nn.Sequential(nn.Linear(5, 4), loss)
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


def check_each_rank_computes_its_own_rows_and_can_do_without_reads():
    z, flops = torch.randn(3, 256, 64, requires_grad=True), []
    for loss, rows in (
        (ts.SphericalLoss(distributed=False), z.flatten(0, 1)),
        (ts.SphericalLoss(equal_batches=True), z[dist.get_rank()]),
    ):
        with (
            FlopCounterMode(
                display=False,
                custom_mapping={
                    torch.ops.aten.baddbmm_: lambda _, a, b, **k: 2 * math.prod(a) * b[-1]
                },
            ) as counter,
            Reads() as reads,
        ):
            loss(rows).backward()
        flops.append(counter.get_total_flops())
        assert reads.count == 0
    assert flops[1] < 0.45 * flops[0]


def check_masks_across_ranks():
    z, mask = stretched(60, 3, 4, dtype=torch.float64), torch.rand(60, 3) < 0.4
    options, own = (
        {"layout": "ntd", "pool": "mean", "spread": 1, "norms": "gaussian"},
        mine(torch.arange(60)[:, None], [9, 30])[:, 0],
    )
    expected = ts.SphericalLoss(distributed=False, **options)(z, mask)
    torch.testing.assert_close(ts.SphericalLoss(**options)(z[own], mask[own]), expected)


def check_a_mask_on_one_rank_only():
    z, mask = stretched(60, 3, 4, dtype=torch.float64), torch.ones(60, 3, dtype=torch.bool)
    mask[:20, 1:], options = False, {"layout": "ntd", "pool": "mean"}
    own = mine(torch.arange(60)[:, None], [20, 40])[:, 0]
    found = ts.SphericalLoss(**options)(z[own], None if dist.get_rank() else mask[own])
    torch.testing.assert_close(found, ts.SphericalLoss(distributed=False, **options)(z, mask))


def check_fsdp_from_the_meta_device_with_weights_that_lack_the_loss():
    with torch.device("meta"):
        model = nn.Sequential(nn.Linear(4, 6), ts.SphericalLoss(weight=0.3))
    fully_shard(model, mesh=init_device_mesh("cpu", (SIZE,)))
    weights = {} if dist.get_rank() else nn.Sequential(nn.Linear(4, 6)).state_dict()
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True, strict=False)
    set_model_state_dict(model, weights, options=options)
    assert float(model[1].weight) == pytest.approx(0.3)
    assert model(torch.randn(20, 4)).isfinite()


def check_fsdp():
    x, mesh = stretched(60, 4), init_device_mesh("cpu", (SIZE,))
    alone, model = Model(learnable=True, distributed=False), Model(learnable=True)
    alone.loss(alone.encoder[0](x)).backward()
    both = nn.Sequential(model.encoder[0], model.loss)
    fully_shard(both, mesh=mesh, ignored_params=set(model.loss.parameters()))
    both(mine(x, [20, 40])).backward()
    torch.testing.assert_close(model.loss.raw_multiplier.grad, alone.loss.raw_multiplier.grad)
    torch.testing.assert_close(both[0].weight.grad.full_tensor(), alone.encoder[0].weight.grad)
    for call in (ts.symmetry_test, ts.zeta, model.loss, StreamingSymmetryTest().update):
        with pytest.raises(TypeError, match="DTensor.*full_tensor"):
            call(distribute_tensor(x, mesh, [Shard(0)]))


def check_a_distributed_checkpoint_of_a_stream():
    def holder():
        return nn.ModuleDict(
            {"encoder": nn.Linear(3, 3), "stream": StreamingSymmetryTest(generator=0)}
        )

    saved, loaded, folder = holder(), holder(), Path(sys.argv[1], "checkpoint")
    saved.stream.update(mine(torch.randn(1500, 3), [600, 700]))
    key, file = f"stream {dist.get_rank()}", io.BytesIO()
    torch.save(saved.stream.state_dict(), file)
    for model in (saved, loaded):
        model.stream.persistent(False)
    dcp.save({"model": saved.state_dict(), key: file.getvalue()}, checkpoint_id=folder)
    dcp.load(state := {"model": loaded.state_dict(), key: b""}, checkpoint_id=folder)
    loaded.load_state_dict(state["model"])
    loaded.stream.load_state_dict(torch.load(io.BytesIO(state[key])))
    assert loaded.stream.result().n == 1500
    assert loaded.stream.result().statistic == saved.stream.result().statistic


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
        torch.testing.assert_close(
            found.null_distribution, expected.null_distribution, equal_nan=True
        )
        torch.testing.assert_close(found.parts, expected.parts)
    with pytest.warns(ts.SymmetryWarning, match="centered by their own"):
        assert not ts.symmetry_test(mine(x - x.mean(0), [7, 100]), distributed=True).exact


def check_a_first_look():
    with mock.patch.multiple(route, SLOW=0, LOOK_SAVES=1e-9, LOOK_BLOCK=16):
        for shift in (0, 1):
            x = torch.randn(300, 3, dtype=torch.float64) + shift
            found = ts.symmetry_test(mine(x, [0, 100]), distributed=True, generator=1)
            assert found.first_look == bool(shift)
            assert found.pvalue == ts.symmetry_test(x, generator=1).pvalue


def check_the_same_rows_on_every_rank():
    x, metric = torch.randn(700, 8), StreamingSymmetryTest()
    metric.update(x)
    for test in (metric.result, lambda: ts.symmetry_test(x, distributed=True)):
        with pytest.warns(ts.SymmetryWarning, match="same rows.*distributed=False"):
            assert not test().exact


def check_copies_and_zeros_across_ranks():
    samples = torch.randn(9, 300, 128, dtype=torch.float64)
    x = samples[ts.symmetry_test(samples).pvalue.argmax()]  # one that is not rejected by chance
    padded, metric = mine(torch.cat([x, x[:20]]), [100, 200]), StreamingSymmetryTest()
    metric.update(padded)
    for test in (metric.result, lambda: ts.symmetry_test(padded, distributed=True)):
        with pytest.warns(ts.SymmetryWarning, match="20 of 320"):
            assert not test().exact
    x[::10], options = 0, {"center": "differences", "generator": 0}
    with pytest.warns(ts.SymmetryWarning, match="30 zero rows"):
        found = ts.symmetry_test(mine(x, [1, 200]), distributed=True, **options)
    torch.testing.assert_close(found.zeta, ts.symmetry_test(x[x.any(1)], **options).zeta)


def check_the_gaussian_test():
    x = 1.03 * torch.randn(400, 3, dtype=torch.float64)
    for options in ({}, {"std": None, "block_size": 64}):
        found = ts.gaussian_test(mine(x, [0, 100]), distributed=True, generator=1, **options)
        expected = ts.gaussian_test(x, generator=1, **options)
        torch.testing.assert_close((found.pvalue, found.parts), (expected.pvalue, expected.parts))


def check_the_layer_under_ddp_and_fsdp():
    x, g = stretched(60, 4, dtype=torch.float64), torch.randn(60, 4, dtype=torch.float64)
    own, linear = mine(torch.arange(60)[:, None], [15, 40])[:, 0], nn.Linear(4, 4).double()
    z = linear(x).detach().requires_grad_()
    ts.SphericalLoss(radius=None, spread=1, distributed=False)(z).backward()
    pushed = [
        a + 0.5 * a.norm() * h / h.norm()
        for a, h in zip(*(t.tensor_split([15, 40]) for t in (g, z.grad)), strict=True)
    ]
    expected = torch.cat(pushed).T @ x / SIZE
    for wrap in (
        nn.parallel.DistributedDataParallel,
        lambda m: fully_shard(m, mesh=init_device_mesh("cpu", (SIZE,))),
    ):
        model = nn.Sequential(copy.deepcopy(linear))
        ts.SphericalRegularization(0.5).attach(model, "0")
        wrapped = wrap(model)
        wrapped(x[own]).backward(g[own])
        found = model[0].weight.grad
        torch.testing.assert_close(getattr(found, "full_tensor", found.clone)(), expected)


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
        (good, {"symmetry": lambda x, generator: 2 * x}, "norm of a row"),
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
        loss, metric = ts.SphericalLoss(distributed=group), StreamingSymmetryTest(distributed=group)
        torch.testing.assert_close(loss(mine(x, [30, 30])), ts.SphericalLoss(distributed=False)(x))
        metric.update(mine(x, [30, 30]))
        assert metric.result().n == 80
    else:
        with pytest.raises(TypeError, match="this rank belongs to"):
            ts.SphericalLoss(distributed=group)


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


CHECKS = {name: f for name, f in globals().copy().items() if name.startswith("check_")}


def main():
    warnings.simplefilter("error", ts.SymmetryWarning)
    warnings.filterwarnings("ignore", "SphericalLoss holds all norms equal")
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
