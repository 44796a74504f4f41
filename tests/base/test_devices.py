"""Naming a device, arrays of other libraries, and what CUDA's streams and graphs need."""

import weakref
from unittest import mock

import numpy as np
import pytest
import torch

import torchsphere as ts
from benchmarks.counting import as_on_an_accelerator
from torchsphere._base import constants
from torchsphere._cli.main import main

CPU = torch.device("cpu")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "xla"])
def test_a_missing_device_is_named_before_any_file_is_read(name, capsys):
    for test in (ts.symmetry_test, ts.gaussian_test):
        with pytest.raises(ValueError, match=f"device='{name}' is not available"):
            test(torch.randn(20, 3), device=name)
    for command in ("test", "compare"):
        assert main([command, "no such file.npy", "--device", name]) == 2
        assert f"--device {name} is not available" in capsys.readouterr().err


def test_rows_from_the_host_give_the_same_result(device):
    x = torch.randn(300, 5) + 0.1
    for options in ({}, {"block_size": 64}):
        found = ts.symmetry_test(x.numpy(), device=device, generator=0, **options)
        expected = ts.symmetry_test(x.to(device), generator=0, **options)
        assert torch.equal(found.null_distribution, expected.null_distribution)


class Foreign:
    """Like CuPy's arrays, it refuses to become one of NumPy's."""

    def __init__(self, x):
        self.x = x

    def __dlpack__(self, **options):
        return self.x.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.x.__dlpack_device__()

    def __array__(self, *_, **__):
        raise TypeError("no implicit conversion")


def test_arrays_that_speak_dlpack(device, monkeypatch):
    monkeypatch.setattr("torchsphere._data.arrays._DLPACK_CPU", -1)  # so that none is on the host
    x, labels = torch.randn(60, 3, device=device), torch.arange(60, device=device) // 3
    found = ts.symmetry_test(Foreign(x), groups=Foreign(labels), generator=0)
    assert torch.equal(found.zeta, ts.symmetry_test(x, groups=labels, generator=0).zeta)


@pytest.fixture
def numbers():
    return constants.constants(lambda n, device: torch.arange(n))


def test_another_stream_waits_once_for_a_constant(numbers, monkeypatch):
    maker, reader, held_for = mock.Mock(), mock.Mock(), []
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: held_for.append(stream))
    for stream in (maker, reader, reader, maker):
        monkeypatch.setattr(constants, "_current_stream", lambda _, stream=stream: stream)
        numbers(3, CPU)
    reader.wait_stream.assert_called_once_with(maker)
    assert (held_for, maker.wait_stream.called) == ([reader], False)


def test_a_captured_graph_keeps_what_it_reads_and_shares_nothing_that_it_makes(numbers):
    read, evicted = weakref.ref(numbers(1, CPU)), weakref.ref(numbers(2, CPU))
    with mock.patch.object(constants, "is_capturing", return_value=True):
        assert numbers(1, CPU) is read()
        made = numbers(3, CPU)
    assert numbers(3, CPU) is not made
    for n in range(4, 400):
        numbers(n, CPU)
    assert (read() is None, evicted() is None) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize("make", [ts.DivergenceLoss, ts.SphericalLoss])
def test_readings_outlast_the_outputs_of_their_graph(make):
    outputs = []

    def keeping_the_outputs(graph, inputs):
        return lambda *args: outputs.extend(found := graph(*args)) or found

    loss, z = make(), torch.randn(64, 8) + 1
    with as_on_an_accelerator():
        torch.compile(loss, backend=keeping_the_outputs, fullgraph=True)(z)
    names = [name for name in dir(loss) if name.startswith("last_")] + ["_fresh_zeta"]
    before = {name: float(getattr(loss, name)) for name in names}
    for output in outputs:  # as the next graph would
        output.fill_(-7)
    assert {name: float(getattr(loss, name)) for name in names} == before
    assert loss.last_zeta.dtype == torch.float32
    assert np.isfinite([*before.values()]).all()


def test_a_captured_layer_follows_its_strength_on_cuda():
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    layer, side = ts.SphericalRegularization(0.1, layout="ntd").cuda(), torch.cuda.Stream()
    z, g = (torch.randn(64, 3, 8, device="cuda") for _ in range(2))
    z.requires_grad_()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        layer(z).backward(g)
    torch.cuda.current_stream().wait_stream(side)
    z.grad = None
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        layer(z).backward(g)
    for layer.strength in (0.1, 0.4):
        graph.replay()
        assert float((z.grad - g).norm() / g.norm()) == pytest.approx(layer.strength, rel=1e-3)
