"""Every public call and both callbacks on the pretend accelerator. `test_devices` runs this."""

import contextlib
import functools
import json
import sys
import traceback
import warnings

import numpy as np
import pytest
import torch

import torchsphere as ts
from torchsphere.callbacks import LossWeightScheduler, SymmetryMonitor
from torchsphere.metrics import StreamingSymmetryTest

from ..trainers import Model, loader
from . import situations
from .situations import on_device

LIMITS = ("mps", "deterministic_cuda")


def rows(device, n=150):
    x = torch.randn(n, 4, generator=torch.manual_seed(0)) * torch.tensor([3, 1, 1, 0.5]) + 1
    return x.to(device)


def on_both(call, device, **tolerance):
    """The call gives on the device what it gives on the CPU."""
    found, expected = (call(rows(where)) for where in (device, "cpu"))
    assert found.device == device
    torch.testing.assert_close(found.cpu(), expected, **{"rtol": 2e-3, "atol": 1e-4} | tolerance)


def gradient(call):
    return lambda x: torch.autograd.grad(call(x.requires_grad_()), x)[0]


def check_symmetry_test(device):
    for options in [
        {},
        {"block_size": 32, "center": "differences"},
        {"bandwidth": "learned"},
        {"bandwidth": [1, 3], "kernel": "laplace", "symmetry": "coordinate"},
        {"method": "rotation", "stop_after": 5},
        {"center": "median"},
        {"center": "mean", "block_size": 32},
        {"groups": torch.arange(150) % 40, "bandwidth": "learned"},
        {"groups": (torch.arange(150) // 3).to(device), "center": "differences", "block_size": 32},
        {"groups": torch.arange(150) // 10, "symmetry": "exchangeable"},
        {"groups": torch.arange(150) // 5, "method": "rotation", "stop_after": 5},
        {"symmetry": "elliptical"},
    ]:
        result = ts.symmetry_test(rows(device), n_resamples=39, generator=0, **options)
        assert result.pvalue.device == device
        assert result.pvalue <= 0.05, options
        assert "p-value" in str(result)
    ts.plots.plot_report(result, ts.explain(rows(device)))


def check_long_products_and_many_resamples(device):
    wide, long, huge = (
        torch.randn(x).to(device) + 1 for x in ((128, 200), (40_000, 16), (20, 33_000))
    )
    for x in (wide, long):
        assert ts.symmetry_test(x, block_size=64).pvalue <= 0.05
    for x in (long, huge):
        assert ts.isotropy(x).mean_cosine > 0.4
    assert ts.symmetry_test(huge).pvalue <= 0.05
    assert ts.symmetry_test(rows(device), n_resamples=10**5).pvalue <= 1e-4


def check_the_calls_beside_the_test_with_groups(device):
    labels = torch.arange(150) // 5
    on_both(lambda x: ts.isotropy(x, groups=labels).effective_dimension, device)
    on_both(lambda x: ts.explain(x, groups=labels).noise, device)
    found, expected = (ts.compare({"x": rows(x)}, groups=labels).scores for x in (device, "cpu"))
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=1e-4)
    assert ts.gaussian_test(rows(device), groups=labels).pvalue <= 0.05


def check_whitened_rows_are_noticed_under_autocast(device):
    x = 300 * torch.linalg.qr(torch.randn(500, 6)).Q.to(device)  # its squares overflow float16
    with torch.autocast(device.type, torch.float16), pytest.warns(match="whitened"):
        ts.symmetry_test(x)


def check_symmetry_screen(device):
    for x in (rows(device), rows(device).repeat(1, 2).sin() + 1):
        sets = [*x.tensor_split([1, 60])]
        for screen in (
            ts.symmetry_screen(sets, n_resamples=99, generator=0),
            ts.symmetry_screen(x.view(3, 50, -1), [0, 40, 50], center=[-1.0] * x.shape[1]),
        ):
            assert (screen.qvalue.device, screen.rejected.tolist()) == (device, [False, True, True])
            assert "2 discoveries" in str(screen)
    ts.plots.plot_screen(screen)


def check_gaussian_test(device):
    for std in (1, None):
        result = ts.gaussian_test(rows(device, 600), std=std, block_size=64, generator=0)
        assert (result.fitted_std.device, bool(result.causes()["radii"])) == (device, True)
        assert "too much" in str(result)


def check_compare(device):
    found, expected = (ts.compare({"a": x, "b": x[:99] - 1}) for x in map(rows, (device, "cpu")))
    torch.testing.assert_close(found.scores, expected.scores, rtol=2e-3, atol=1e-4)


def check_knn_overlap(device):
    found, expected = (ts.knn_overlap(x, x[:, :3]) for x in map(rows, (device, "cpu")))
    assert found.value == pytest.approx(expected.value, abs=0.01)


def check_local_dimension(device):
    found, expected = (ts.local_dimension(rows(where)) for where in (device, "cpu"))
    assert found.value == pytest.approx(expected.value, rel=1e-3)
    assert ts.local_dimension(rows(device), groups=torch.arange(150) // 4).value > 2


def check_collect(device):
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Tanh())
    batches, options = rows("cpu").view(50, 3, 4).split(16), {"layout": "ntd", "pool": "mean"}
    expected = ts.collect(model, batches, **options)
    torch.testing.assert_close(ts.collect(model.to(device), batches, **options), expected)
    found, groups = ts.collect(model, batches, layout="ntd", pool="all", return_groups=True)
    assert (found["1"].shape, groups["1"][-1]) == ((150, 4), 49)


def check_SphericalRegularization(device):
    layer = functools.partial(ts.SphericalRegularization, layout="ntd", block_size=16)
    on_both(gradient(lambda x: layer().to(x.device)(x.view(50, 3, 4)).sin().sum()), device)


def check_untidy_rows(device):
    x = rows("cpu")
    x = torch.cat([x, x[:9], 0 * x[:5], 100 * x[:3]]).to(device)
    with pytest.warns(ts.SymmetryWarning):
        found = ts.isotropy(x), ts.explain(x), ts.symmetry_test(x, center="differences")
    assert (found[0].n, len(found[0].long_rows), found[2].n_tested) == (162, 3, 162)
    assert "9 rows are duplicates" in str(found[1])


def check_zeta(device):
    on_both(gradient(lambda x: ts.zeta(x, estimator="analytic")), device)
    assert ts.zeta(rows(device), generator=0) > 0.01


def check_gaussian_zeta(device):
    on_both(lambda x: ts.gaussian_zeta(x.T @ x / len(x)), device)


def check_explain(device):
    on_both(lambda x: ts.explain(x).parts, device)
    assert "stretched" in str(ts.explain(rows(device), center="median"))


def check_isotropy(device):
    for part in (slice(None), slice(4)):
        on_both(lambda x: ts.isotropy(x[part].repeat(1, 2)).isoscore, device)  # noqa: B023
    on_both(lambda x: ts.isotropy(x).rankme, device)


def check_whitening(device):
    on_both(lambda x: ts.whitening(x)(x).abs(), device, atol=2e-3)
    on_both(lambda x: ts.whitening(x, classes=np.arange(150) % 3)(x).abs(), device, atol=2e-3)


def check_as_rows(device):
    on_both(
        lambda x: ts.as_rows(x.view(50, 3, 4), "ntd", mask=x[:, 1].view(50, 3) > 1, pool="last"),
        device,
    )


def check_power(device):
    assert ts.power(rows(device), 60, repetitions=4, n_resamples=39, generator=0).rate == 1


def check_SphericalAsymmetry(device):
    on_both(
        lambda x: ts.SphericalAsymmetry().to(x.device).fit(x, steps=0).multiplier.float(), device
    )
    on_both(gradient(lambda x: ts.SphericalAsymmetry().to(x.device).zscore(x)), device, atol=2e-3)
    assert ts.SphericalAsymmetry().to(device).test(rows(device)).pvalue < 0.05


def check_SphericalLoss(device):
    def loss(x, norms, masked):
        module = ts.SphericalLoss(norms=norms, spread=1, learnable=True, layout="nd").to(x.device)
        return module(x, x[:, 1] > 0 if masked else None)

    for norms, masked in (("equal", False), ("gaussian", False), ("gaussian", True)):
        on_both(gradient(functools.partial(loss, norms=norms, masked=masked)), device)


def check_DivergenceLoss(device):
    for options in ({}, {"learnable": True, "block_size": 64}, {"kernel": "student"}):
        loss, x = ts.DivergenceLoss(layout="nd", **options).to(device), rows(device)
        assert gradient(lambda x: loss(x, x[:, 1] > -1))(x).device == device  # noqa: B023
        assert (loss.last_divergence.device, bool(loss.last_divergence > 0.3)) == (device, True)


def check_StreamingSymmetryTest(device):
    metric = StreamingSymmetryTest(32, generator=0).to(device)
    metric.update(rows(device, 600))
    assert float(metric.compute()["pvalue"]) == pytest.approx(0.001)


def check_SymmetryMonitor(device):
    monitors = (
        SymmetryMonitor("rows", explain=True),
        SymmetryMonitor(extract=lambda model, batch, _: batch, name="all", whole_epoch=True),
    )
    logged = on_device(device, *monitors).validate(Model(), loader(rows("cpu")), verbose=False)[0]
    assert max(logged["val/sphere_pvalue"], logged["val/all_pvalue"]) < 0.05
    expected = float(ts.isotropy(rows("cpu")).effective_dimension)
    assert logged["val/sphere_effective_dimension"] == pytest.approx(expected, rel=1e-3)


def check_LossWeightScheduler(device):
    model = Model()
    model.configure_optimizers = lambda: torch.optim.SGD(model.parameters(), 0.01)
    model.encoder = model.encoder[0]
    model.encoder.weight.data, model.encoder.bias = model.encoder.weight.data[:4], None
    run = on_device(device, LossWeightScheduler(2, target_zeta=1e-4))
    run.fit(model, loader(rows("cpu", 128)))
    assert model.weights[:2] == [0.5, 1]
    assert model.weights[3] > 1


def check_the_monitor_s_memory_for_wide_rows(device):
    from .pretend import Accelerator

    x, model, used = torch.randn(600, 8192), Model(), Accelerator.current
    model.validation_step = lambda batch: {"rows": batch}
    used.peak = before = used.bytes
    monitor = SymmetryMonitor("rows", max_samples=300, explain=True)
    on_device(device, monitor).validate(model, loader(x, 16), verbose=False)
    assert 1 <= (used.peak - before) / x[:300].nbytes < 1.75


def check_that_the_limits_bite(device):
    x = rows(device)
    with pytest.raises(RuntimeError, match="two devices"):
        x + x.cpu()
    with pytest.raises(RuntimeError, match="MPS has no|no deterministic"):  # noqa: PT012
        x.nanmedian(0)
        torch.linalg.eigh(x.T @ x)


_ALL = globals() | vars(situations)
CHECKS = {name[6:]: f for name, f in _ALL.items() if name.startswith("check_")}


def main():
    from . import pretend

    warnings.simplefilter("error", ts.SymmetryWarning)
    warnings.filterwarnings("ignore", "SphericalLoss holds all norms equal")
    failures = {}
    with contextlib.redirect_stdout(sys.stderr), pretend.pretending(getattr(pretend, sys.argv[1])):
        for name in sys.argv[2:] or CHECKS:
            try:
                CHECKS[name](pretend.DEVICE)
                failures[name] = None
            except BaseException:
                failures[name] = traceback.format_exc()
    print(json.dumps(failures))


if __name__ == "__main__":
    main()
