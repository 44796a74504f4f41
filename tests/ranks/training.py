"""The regularizers."""

import copy
import math

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor
from torch.utils.flop_counter import FlopCounterMode

import torchsphere as ts
from benchmarks.counting import Reads
from torchsphere.metrics import StreamingSymmetryTest

from ..reference import stretched
from ..trainers import Model
from . import SIZE, mine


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
        ([300, 590], {"kernel": "student"}),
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
