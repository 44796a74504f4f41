"""A state from the other kernel, narrow types, and the limit on rows."""

import functools
import io

import pytest
import torch

import torchsphere as ts
from torchsphere.metrics import StreamingSymmetryTest

from ..trainers import Model, loader, trainer


@pytest.mark.parametrize(("saved", "other"), [("gaussian", "student"), ("student", "gaussian")])
def test_a_state_knows_its_kernel_through_a_file_and_inside_a_model(saved, other):
    def model(kernel):
        return torch.nn.Sequential(torch.nn.Tanh(), ts.DivergenceLoss(kernel=kernel))

    torch.save(model(saved).state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    model(saved).load_state_dict(state)
    with pytest.warns(ts.SymmetryWarning, match=f"state is of kernel='{saved}'"):
        model(other).load_state_dict(state)


def test_a_lightning_checkpoint_knows_its_kernel(tmp_path):
    model, resumed, run = Model(), Model(), trainer(max_epochs=1)
    model.loss, resumed.loss = ts.DivergenceLoss(kernel="student"), ts.DivergenceLoss()
    run.fit(model, data := loader(torch.randn(64, 4)))
    run.save_checkpoint(tmp_path / "last.ckpt")
    with pytest.warns(ts.SymmetryWarning, match="state is of kernel='student'"):
        trainer().fit(resumed, data, ckpt_path=tmp_path / "last.ckpt")


def test_a_state_from_before_the_radius_became_a_parameter():
    state = (loss := ts.DivergenceLoss()).state_dict()
    loss.radius = torch.nn.Parameter(torch.tensor(2.0))
    loss.load_state_dict(state)
    assert loss.radius == 2


def cast_as_fsdp_does(loss):
    for buffer in loss.buffers():
        buffer.data = buffer.half()
    return loss


@pytest.mark.parametrize("make", [ts.SphericalLoss, ts.DivergenceLoss])
@pytest.mark.parametrize(
    "cast", [lambda x: x.half(), lambda x: x.half().float(), cast_as_fsdp_does]
)
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_small_weight_survives_half_precision(make, cast, compiled):
    torch.compiler.reset()
    z, values = torch.randn(64, 16) + 1, []
    for loss in (make(weight=2e-8, radius=None), cast(make(weight=2e-8, radius=None))):
        torch.manual_seed(0)
        values.append(
            (torch.compile(loss, backend="eager", fullgraph=True) if compiled else loss)(z)
        )
        assert float(loss.state_dict()["weight"]) == pytest.approx(2e-8)
    torch.testing.assert_close(*values, rtol=0.01, atol=0)


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2])
@pytest.mark.parametrize("pool", ["random", "mean", "last"])
def test_tokens_in_float8(dtype, pool):
    tokens, mask = torch.randn(60, 5, 8).to(dtype), torch.rand(60, 5) < 0.8
    rows = functools.partial(ts.as_rows, layout="ntd", mask=mask, pool=pool, generator=0)
    assert torch.equal(rows(tokens).float(), rows(tokens.float()).to(dtype).float())
    flat = tokens.flatten(0, 1)
    found, right = (ts.symmetry_test(x, block_size=16, generator=0) for x in (flat, flat.float()))
    assert torch.equal(found.zeta, right.zeta)


@pytest.mark.parametrize("make", [ts.SphericalLoss, ts.DivergenceLoss])
def test_all_pairs_of_too_many_rows_are_refused_at_once(make):
    with pytest.raises(ValueError, match="above the limit.*block_size"):
        make()(torch.ones(8).expand(2**24 + 1, 8))


@pytest.mark.slow
@pytest.mark.parametrize("make", [ts.SphericalLoss, ts.DivergenceLoss])
def test_a_loss_s_readings_cause_no_second_graph(make):
    torch.compiler.reset()
    graphs = []
    loss = torch.compile(make(), backend=lambda graph, _: graphs.append(graph) or graph)
    for z in torch.randn(3, 16, 8):
        loss(z)
    assert len(graphs) == 1


def test_a_stream_stays_out_of_a_compiled_step():
    stream, graphs = StreamingSymmetryTest(generator=0), []

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    def step(x):
        stream.update(z := 2 * x)
        return z.sum()

    for batch in torch.randn(7, 100, 8):
        step(batch)
    assert (len(graphs), int(stream.seen)) == (2, 700)
