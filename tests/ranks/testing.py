"""The tests and the stream."""

import io
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn

import torchsphere as ts
from torchsphere._testing.routes import thresholds
from torchsphere.metrics import StreamingSymmetryTest

from .. import reference
from ..reference import assert_mean, stretched
from . import SIZE, assert_agreed, mine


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
    with mock.patch.multiple(thresholds, SLOW=0, LOOK_SAVES=1e-9, LOOK_BLOCK=16):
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
