import copy
import functools
import io
import math
import shutil

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

import torchsphere as ts
from benchmarks.counting import Operators, Reads
from torchsphere._base.distributed import Ranks
from torchsphere._training.densities import random_cosines

from .. import manual
from ..processes import ROOT
from ..reference import assert_mean, stretched
from .test_loss_options import with_gradient

KINDS = [
    ts.DivergenceLoss,
    functools.partial(ts.DivergenceLoss, kernel="student"),
    ts.SphericalLoss,
]


@pytest.fixture(scope="module")
def dense():
    return manual.run(ROOT / "docs" / "method.md", models=False)[1]["divergence_loss"]


@pytest.fixture(params=["gaussian", "student"])
def make_loss(request):
    return functools.partial(ts.DivergenceLoss, kernel=request.param)


@pytest.mark.parametrize(("n", "d"), [(2, 2), (40, 3), (300, 16), (1100, 8)])
@pytest.mark.parametrize("options", [{}, {"radius": 2.0, "bandwidth": 0.6, "weight": 0.3}])
def test_value_and_gradient_are_those_of_the_method_page(n, d, options, dense, device, make_loss):
    z = (stretched(n, d, dtype=torch.float64) + 0.3).requires_grad_()
    loss = make_loss(**options).double()
    student = loss.kernel == "student"
    tau = options.get("bandwidth", 0.4 if student else min(0.7, max(0.22, d / 45))) ** 2

    def by_the_page(z):
        cosines = random_cosines(1, n, d, z.to(device), Ranks())[0].cpu()
        return options.get("weight", 1) * dense(
            z, cosines, options.get("radius", d**0.5), tau, student
        )

    found = with_gradient(lambda z: loss.to(device)(z.to(device)).cpu(), z)
    torch.testing.assert_close(found, with_gradient(by_the_page, z), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3, 20])
def test_it_has_the_mean_that_rotated_copies_give(d, dense):
    z, loss = stretched(50, d, dtype=torch.float64), ts.DivergenceLoss(bandwidth=0.3)

    def with_copies():
        u = normalize(torch.randn_like(z))
        return dense(z, u @ u.T, d**0.5, 0.09, False)

    assert_mean(torch.stack([loss(z) - with_copies() for _ in range(300)]), 0)


@pytest.mark.parametrize(("n", "d"), [(2, 2), (9, 3), (70, 64)])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.15, "block_size": 4}])
def test_its_mean_is_zero_on_spherical_rows(n, d, options, make_loss):
    loss, readings = make_loss(**options), []
    for z in torch.randn(200, 4, n, d) * torch.randn(200, 4, n, 1).exp():
        loss(z)
        readings.append(torch.stack([loss.last_divergence, loss.last_zeta]))
    for reading in torch.stack(readings).T:
        assert_mean(reading, 0)


def test_last_zeta_is_unbiased():
    z, loss = stretched(60, 4, dtype=torch.float64) + 1, ts.DivergenceLoss(bandwidth=0.5)
    readings = torch.stack([(loss(z), loss.last_zeta)[1] for _ in range(200)])
    sigma = 0.5 * z.norm(dim=1).log().mean().exp()
    assert_mean(readings, ts.zeta(z, bandwidth=sigma, estimator="analytic"))
    assert not loss.last_zeta.requires_grad


@pytest.mark.parametrize("block_size", [None, 3])
def test_gradcheck_with_views_and_a_mask(block_size, make_loss):
    z = stretched(2, 8, 3, dtype=torch.float64).requires_grad_()
    loss, mask = make_loss(layout="vnd", block_size=block_size), torch.rand(2, 8) < 0.8
    assert torch.autograd.gradcheck(lambda z: (torch.manual_seed(0), loss(z, mask))[1], z)


def test_padding_does_not_count(make_loss):
    z, mask = stretched(40, 6, dtype=torch.float64), torch.arange(40) % 3 > 0
    masked, plain = make_loss(layout="nd"), make_loss()
    padded = z.masked_fill(~mask[:, None], torch.nan)
    assert_mean(torch.stack([masked(padded, mask) - plain(z[mask]) for _ in range(200)]), 0)
    before = masked.last_divergence
    assert (masked(padded, mask & False), masked.last_divergence) == (0, before)


def test_the_weight_means_the_same_at_any_radius_and_for_unit_rows(make_loss):
    """The loss scales as the squared difference of two views does."""
    z = stretched(64, 16, dtype=torch.float64).requires_grad_()
    for rows, radii in ((lambda z: z, ("auto", 0.4)), (lambda z: normalize(z), (None, None))):
        large, small = (make_loss(radius=radius) for radius in radii)
        torch.testing.assert_close(
            with_gradient(lambda z: large(rows(z)) / 100, z),  # noqa: B023
            with_gradient(lambda z: small(rows(z) / 10), z),  # noqa: B023
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("nearly", [0, 1e-4])
def test_zero_rows_do_not_hide_a_collapse(dtype, nearly, make_loss):
    loss, healthy = make_loss(), torch.randn(200, 16)
    cone = 1 + 0.1 * healthy
    for zeros in (0, 100, 180):
        z = torch.cat([nearly * healthy[:zeros], cone[zeros:]]).to(dtype).requires_grad_()
        (value := loss(z)).backward()
        assert loss.last_divergence > 3
        assert value > loss(healthy) + 0.5
        assert z.grad.isfinite().all()
    assert loss(0 * healthy) > loss(healthy) + 0.5
    loss(0 * healthy)
    assert loss.last_divergence.isnan()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3])
@pytest.mark.parametrize("learnable", [False, True])
def test_it_gets_out_of_a_collapse_at_any_scale(scale, learnable, make_loss):
    model, loss = nn.Linear(16, 8), make_loss(learnable=learnable)
    model.weight.data *= 0.01 * scale
    model.bias.data.fill_(scale)
    groups = [{"params": model.parameters(), "lr": 0.02 * max(1, scale)}]
    optimizer = torch.optim.Adam([*groups, {"params": loss.parameters()}], betas=(0.9, 0.99))
    decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, (0.1 / max(1, scale)) ** (1 / 600))
    for _ in range(600):
        z = model(torch.randn(128, 16) + 0.1 * torch.randn(2, 128, 16))
        optimizer.zero_grad()
        ((z[0] - z[1]).square().mean() + loss(z)).backward()
        optimizer.step()
        decay.step()
    z = model(torch.randn(2000, 16)).detach()
    assert ts.isotropy(z).effective_dimension > 7
    assert 0.5 < z.var(0).mean() < 1.5


@pytest.mark.parametrize("d", [2, 16, 128])
def test_the_bandwidth_climbs_also_from_a_bound_and_stays_inside(d):
    loss, z = ts.DivergenceLoss(learnable=True).double(), stretched(64, d, by=9).double()

    def divergence():
        torch.manual_seed(0)
        return loss(z), loss.last_divergence

    value, before = divergence()
    value.backward()
    loss.raw_bandwidth.data -= 1e-4 * loss.raw_bandwidth.grad.sign()
    assert loss.raw_bandwidth.grad != 0
    assert d != 16 or divergence()[1] > before
    for raw in torch.linspace(-3, 3, 20):
        loss.raw_bandwidth.data.fill_(raw)
        loss(z)
        assert 0.18 - 1e-6 <= loss.last_bandwidth <= 0.7 + 1e-6


@pytest.mark.filterwarnings("ignore:the loaded state replaces")
@pytest.mark.parametrize("start", [None, 0.3, 2.0])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.5}, {"learnable": True, "radius": None}])
def test_a_learned_bandwidth_loads_whatever_the_options(start, options):
    trained, z = ts.DivergenceLoss(learnable=True, bandwidth=start), torch.randn(20, 16)
    trained.raw_bandwidth.data.fill_(-0.05)
    (loaded := ts.DivergenceLoss(**options)).load_state_dict(trained.state_dict())
    torch.save(trained, file := io.BytesIO())
    unpickled = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for loss in (trained, loaded, unpickled):
        loss(z)
    assert trained.last_bandwidth == loaded.last_bandwidth == unpickled.last_bandwidth
    assert trained.last_bandwidth == pytest.approx((start or 16 / 45) * math.exp(-0.25))


def test_a_bandwidth_that_is_replaced_is_said_and_can_be_assigned():
    with pytest.warns(ts.SymmetryWarning, match="replaces bandwidth=0.5"):
        (loss := ts.DivergenceLoss(bandwidth=0.5)).load_state_dict(ts.DivergenceLoss().state_dict())
    ts.DivergenceLoss().load_state_dict(state := ts.DivergenceLoss(0.1).state_dict())
    with pytest.warns(ts.SymmetryWarning, match="replaces weight=1"):
        ts.DivergenceLoss(1.0).load_state_dict(state)
    loss.bandwidth = 0.25
    loss(torch.randn(9, 4))
    assert (loss.last_bandwidth, "bandwidth=0.25" in repr(loss)) == (pytest.approx(0.25), True)


@pytest.mark.parametrize("radius", ["auto", None])
@pytest.mark.parametrize("shape", [(0, 8), (1, 8), (2, 1, 8), (2, 8)])
def test_every_parameter_gets_a_gradient_even_from_a_tiny_batch(radius, shape, make_loss):
    loss, z = make_loss(learnable=True, radius=radius), torch.randn(shape).requires_grad_()
    (value := loss(z)).backward()
    assert all(t.isfinite().all() for t in (value, z.grad, loss.raw_bandwidth.grad))


def test_it_reads_nothing_and_keeps_no_matrix_of_pairs(make_loss):
    z, loss = torch.randn(3000, 4, requires_grad=True), make_loss(learnable=True)
    loss(z)  # the first call looks for unit rows
    with Reads() as reads, Operators() as seen:
        loss(z).backward()
    assert reads.count == 0
    assert seen.peak < 4 * len(z) ** 2 / 4
    with torch.device("meta"):
        loss, z = make_loss(learnable=True), torch.empty(2, 600, 16, requires_grad=True)
    loss(z).backward()
    assert loss.raw_bandwidth.grad.is_meta
    states = loss.to_empty(device="cpu").state_dict(), make_loss().state_dict()
    torch.testing.assert_close(*states)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_computed_in_float32(dtype, device, make_loss):
    z, loss = stretched(128, 64, device=device).to(dtype).requires_grad_(), make_loss()
    expected = with_gradient(lambda z: loss(z.float()), z)
    with torch.autocast(device.type, dtype):
        torch.testing.assert_close(with_gradient(loss.to(device, dtype), z), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "block_size"), [("inductor", None), ("aot_eager", 16)])
def test_compiles_as_one_graph(backend, block_size, tmp_path, monkeypatch, make_loss):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    loss = make_loss(learnable=True, block_size=block_size)
    compiled = torch.compile(copy.deepcopy(loss), fullgraph=True, backend=backend)
    for n in (64,) if backend == "inductor" else (64, 40, 1):
        z = stretched(2, n, 8).requires_grad_()
        with torch._inductor.config.patch(fallback_random=True):
            found = with_gradient(compiled, z)
        torch.testing.assert_close(found, with_gradient(loss, z), rtol=1e-3, atol=1e-5)
        torch.testing.assert_close(compiled.last_zeta, loss.last_zeta, rtol=1e-3, atol=1e-5)


def test_bad_input():
    for options in (
        {"radius": 0},
        {"weight": -1},
        {"bandwidth": 1e4},
        {"block_size": 1},
        {"kernel": "laplace"},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            ts.DivergenceLoss(**options)
    with pytest.raises(ValueError, match=r"DivergenceLoss\(layout="):
        ts.DivergenceLoss()(torch.randn(4, 3), torch.ones(4))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("huge", [1, 5])
def test_a_few_huge_rows_leave_the_push_on_the_others(kind, huge):
    z, sizes = torch.randn(200, 8) + 1, []
    for factor in (1, 1e5):
        rows = torch.cat([factor * z[:huge], z[huge:]]).requires_grad_()
        kind(radius=None)(rows).backward()
        sizes.append(float(rows.grad[huge:].norm()))
    assert 0.5 < sizes[1] / sizes[0] < 2.5


def test_the_bandwidth_settles_under_sgd_with_a_small_gradient():
    loss, seen = ts.DivergenceLoss(learnable=True), []
    optimizer = torch.optim.SGD(loss.parameters(), 0.1, momentum=0.9)
    corners = torch.randn(12, 8)
    for _ in range(150):
        optimizer.zero_grad()
        loss(corners[torch.randint(12, (64,))] + 0.4 * torch.randn(64, 8)).backward()
        optimizer.step()
        seen.append(float(loss.last_bandwidth))
    assert max(seen[100:]) - min(seen[100:]) < 0.1
    assert seen[-1] != seen[0]
    assert loss.raw_bandwidth.grad.abs() < 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [1e-3, 1e-4, 1e-6])
def test_a_collapse_of_most_rows_leaves_the_loss_on(kind, factor):
    z = torch.randn(200, 16) + 0.5
    mild, deep = (kind(radius=None)(torch.cat([z[:8], by * z[8:]])) for by in (1e-2, factor))
    assert 0.4 < deep / mild < 2.5


def test_the_upgrade_step_frees_a_bandwidth_from_an_optimizer_s_larger_gradients():
    z, moved = torch.randn(64, 8) + 1, []
    for upgraded in (False, True):
        loss = ts.DivergenceLoss(learnable=True)
        optimizer = torch.optim.Adam(loss.parameters())
        for step in range(70):
            if step == 50:  # the checkpoint
                optimizer.state[loss.raw_bandwidth]["exp_avg"].zero_()
                start = loss.raw_bandwidth.item()
                if upgraded:
                    optimizer.state.pop(loss.raw_bandwidth, None)
            optimizer.zero_grad()
            ((100 if step < 50 else 1) * loss(z)).backward()
            optimizer.step()
        moved.append(abs(loss.raw_bandwidth.item() - start))
    assert moved[1] > 20 * moved[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_radius_that_is_assigned_as_a_parameter_is_learned(kind):
    loss = kind()
    loss.radius = torch.nn.Parameter(torch.tensor(2.0))
    loss(torch.randn(32, 8)).backward()
    assert loss.state_dict()["radius"] == 2
    assert loss.radius.grad != 0


def test_copies_raise_the_loss_and_leave_the_gradient_small(make_loss):
    z = torch.randn(64, 32)
    (plain, usual), (copied, gradient) = (
        with_gradient(make_loss(), rows.requires_grad_()) for rows in (z, z[:32].repeat(2, 1))
    )
    assert copied > plain
    assert gradient.norm() < 3 * usual.norm()


def test_the_kernel_survives_a_pickle_and_can_be_assigned():
    z, student, assigned = (
        stretched(40, 8),
        ts.DivergenceLoss(kernel="student"),
        ts.DivergenceLoss(),
    )
    assigned.kernel = "student"
    torch.save(student, file := io.BytesIO())
    for loss in (assigned, torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        assert repr(loss) == repr(student) != repr(ts.DivergenceLoss())
        torch.testing.assert_close(*(with_gradient(f, z.requires_grad_()) for f in (loss, student)))
