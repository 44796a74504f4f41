"""What GPU users do, on the pretend accelerator: rows on the host, full cards, graphs."""

import contextlib
import io
import itertools
import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchsphere as ts
from torchsphere._base import numerics, workspace
from torchsphere._base.warning import silence
from torchsphere._cli.main import main
from torchsphere.callbacks import SymmetryMonitor

from ..callbacks.test_within_share import Passing
from ..trainers import loader, trainer


def accelerator():
    from .pretend import Accelerator

    return Accelerator.current


def on_device(device, *callbacks):
    class Pretend(CPUAccelerator):
        def setup_device(self, device): ...

    strategy = SingleDeviceStrategy(device, Pretend())
    return trainer(*callbacks, accelerator="auto", strategy=strategy, max_epochs=1)


def check_rows_on_the_host_give_what_rows_on_the_device_give(device):
    x = torch.randn(150, 4) + 0.1
    for test, options in (
        (ts.symmetry_test, {}),
        (ts.symmetry_test, {"block_size": 32, "center": "differences"}),
        (ts.symmetry_test, {"groups": torch.arange(150) // 3, "block_size": 32}),
        (ts.symmetry_test, {"center": "median"}),
        (ts.symmetry_test, {"method": "rotation", "center": [0.1] * 4}),
        (ts.gaussian_test, {}),
    ):
        expected = test(x.to(device), n_resamples=39, generator=0, **options)
        for rows in (x, x.numpy()):
            found = test(rows, n_resamples=39, generator=0, device=device.type, **options)
            assert found.pvalue.device == device
            for name in ("zeta", "statistic", "pvalue"):
                assert torch.equal(getattr(found, name).cpu(), getattr(expected, name).cpu())
    twins = ts.symmetry_test(x, augmented=-x.numpy(), device=device, generator=0)
    torch.testing.assert_close(twins.zeta.cpu(), ts.symmetry_test(x, augmented=-x).zeta)
    assert ts.symmetry_test(x.to(device), device="cpu").pvalue.is_cpu


def check_a_mapped_file_moves_a_piece_at_a_time(device):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(workspace, "ACCELERATOR", workspace.Tiling(128, few_calls=True)),
    ):
        np.save(path := Path(folder, "x.npy"), (torch.randn(20_000, 256) + 0.1).numpy())
        used = accelerator()
        used.peak = before = used.bytes
        options = {"statistic": "zeta", "block_size": 64, "fold_size": 64, "n_resamples": 39}
        result = ts.symmetry_test(np.load(path, mmap_mode="r"), device=device, **options)
        assert result.pvalue <= 0.05
        assert used.peak - before < path.stat().st_size / 4


def check_the_commands(device):
    def command(*words):
        flags = ["--json", "--seed", "0", "--dtype", "float32", "--device", device.type]
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*words, *flags]) == 0
        return json.loads(out.getvalue())

    x = torch.randn(240, 4).double() * torch.tensor([3, 1, 1, 1]) + 1
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("a.npy", x[:120].numpy())
        np.savetxt("b.csv", x[120:].numpy(), delimiter=",")
        np.save("groups.npy", np.arange(120) // 3)
        extras = ["--explain", "--drop-duplicates", "--plot", "a.png", "--whitening", "w.pt"]
        report = command("test", "a.npy", "b.csv", *extras)
        assert (report["device"], report["reject"]) == (str(device), True)
        assert torch.load("w.pt")["weight"].is_cpu
        checks = ["--fail-if-worse", "--min-overlap", "0", "--groups", "groups.npy"]
        report = command("compare", "a.npy", "b.csv", *checks)
        assert report["device"] == str(device)
        expected = ts.compare({"a": x[:120]}, groups=np.arange(120) // 3).scores["zeta"]
        assert report["zeta"][0] == pytest.approx(float(expected), rel=1e-3)


def check_the_layer_s_step_uses_nothing_from_the_host(device):
    layer, used = ts.SphericalRegularization(0.1, layout="ntd", block_size=16), accelerator()
    z, g = torch.randn(2, 40, 3, 4).to(device)

    def share():
        x = z.clone().requires_grad_()
        before = used.reads, used.uploads
        layer(x).backward(g)
        waited = (used.reads, used.uploads) != before
        return float((x.grad - g).norm() / g.norm()), waited

    share()  # which makes the constants
    assert share() == (pytest.approx(0.1, rel=1e-3), False)
    on_the_device = layer._scalars.on(device)
    layer.strength = 0.3
    assert share() == (pytest.approx(0.3, rel=1e-3), False)
    assert layer._scalars.on(device) is on_the_device  # so a graph that holds them follows

    if device.type in numerics.WITHOUT_FLOAT64:  # which the strength is kept in
        return
    state = layer.__getstate__()
    moved = state | {name: state[name].to(device) for name in ("_strength", "_draws")}
    (loaded := ts.SphericalRegularization.__new__(ts.SphericalRegularization)).__setstate__(moved)
    assert loaded._strength.is_cpu  # as after `map_location`
    assert (loaded.strength, loaded._scalars.count()) == (0.3, int(on_the_device.counter))


def clips():
    z = torch.randn(40, 1, 1, 4) + torch.randn(40, 3, 2, 4)
    return loader([{"z": x, "video": i // 3} for i, x in enumerate(z.flatten(0, 1))], 30)


def check_labels_from_the_host_do_not_wait_for_the_device(device):
    waits, used, batches = [], accelerator(), itertools.count()

    class Count(Callback):
        def on_validation_batch_end(self, *_):
            waits.append(used.reads)

    def names(batch):
        first = 10 * next(batches)
        return [f"video {first + i // 3}" for i in range(30)]

    monitor = SymmetryMonitor("z", layout="ntd", groups=names)
    (logged,) = on_device(device, monitor, Count()).validate(Passing(), clips(), verbose=False)
    assert (logged["val/sphere_groups"], len(waits), len(set(waits))) == (40, 4, 1)


def check_the_monitor_finishes_on_the_cpu_wherever_the_device_fills_up(device):
    data, used = clips(), accelerator()

    def logged(full_from, **options):
        """The device is full for all that the monitor does, from one of its operators on."""
        monitor, count = (
            SymmetryMonitor("z", layout="ntd", pool="mean", **options),
            itertools.count(),
        )
        run = monitor._fallback.run

        def while_full(work, *arguments):
            before, used.is_full = used.is_full, lambda: next(count) >= full_from
            try:
                return run(work, *arguments)
            finally:
                used.is_full = before

        monitor._fallback.run = while_full
        return on_device(device, monitor).validate(Passing(), data, verbose=False)[0], next(count)

    logged(10**9, groups="video")  # which makes the constants
    expected, operators = logged(10**9, groups="video")
    for full_from in [*range(0, 120, 11), operators // 2, operators - 1]:
        with pytest.warns(ts.SymmetryWarning, match="out of memory") as said:
            found, _ = logged(full_from, groups="video")
        assert sum("out of memory" in str(x.message) for x in said) == 1
        assert 0 < found["val/sphere_pvalue"] <= 1
        for name in ("groups", "effective_dimension", "within_share", "local_dimension"):
            key = f"val/sphere_{name}"
            assert found[key] == pytest.approx(expected[key], rel=1e-3), (full_from, name)
    with pytest.warns(ts.SymmetryWarning, match="out of memory"):
        assert 0 < logged(150, whole_epoch=True)[0]["val/sphere_pvalue"] <= 1


def check_the_gpu_benchmark(device):
    from benchmarks.gpu.__main__ import main

    one_round = mock.patch("benchmarks.gpu.timing._MOST_ROUNDS", 1)
    with contextlib.redirect_stdout(io.StringIO()) as out, one_round, silence():
        main(["--device", device.type, "--tiny"])
    assert all(word in out.getvalue() for word in ("rejected", "rotation", "ResNet-18", "screen"))
    assert "no time left" not in out.getvalue()
