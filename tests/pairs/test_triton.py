"""The Triton kernels: interpreted, compiled for three cards, and on a GPU if there is one."""

import importlib.util
import itertools
import sys

import pytest
import torch

import torchsphere as ts
from torchsphere._pairs import backends

from ..processes import python
from .triton_checks import CHECKS, run

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
SHARED_KIB = {80: 163, 89: 99, 90: 227}  # for a block, by compute capability


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_in_the_interpreter(check, monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    python("-m", "tests.pairs.triton_checks", check)  # which raises if the check does


@needs_triton
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("check", CHECKS)
def test_on_cuda(check):
    run(check, torch.device("cuda"))


def compiled(kernel, card, options, **constants):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    pointers = {"X": "*fp16", "TWINS": "*fp16", "U": "*fp16", "TOTALS": "*fp64"}
    names = [name for name in kernel.arg_names if name not in constants]
    types = {name: pointers.get(name, "*fp32") if name.isupper() else "i32" for name in names}
    aligned = [(i,) for i, name in enumerate(names) if name.isupper() or name == "width"]
    hints = {place: [["tt.divisibility", 16]] for place in aligned}
    source = ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants, hints)
    return triton.compile(source, target=GPUTarget("cuda", card, 32), options=options)


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("card", SHARED_KIB)
def test_the_largest_kernels_fit_a_card_s_shared_memory_and_use_its_tensor_cores(card):
    from torchsphere._pairs._triton import kernels, launch

    for (kernel, options, bands), (depth, wide) in itertools.product(
        (
            (kernels.fold_kernel, launch.FOLD_OPTIONS, launch.FOLD_BANDS),
            (kernels.totals_kernel, launch.TOTALS_OPTIONS, launch.TOTALS_BANDS),
        ),
        zip(launch.DEPTHS, (True, False), strict=True),
    ):
        built = compiled(kernel, card, options, DEPTH=depth, GAUSSIANS=3, BANDS=bands, WIDE=wide)
        assert built.metadata.shared <= SHARED_KIB[card] * 1024
        assert "mma" in built.asm["ptx"]
        assert "atom." not in built.asm["ptx"]


@pytest.fixture
def asked(monkeypatch):
    monkeypatch.setenv("TORCHSPHERE_TRITON", "1")
    monkeypatch.setattr(backends, "_by_device", {})


def test_a_cpu_falls_back_and_says_so_once(asked):
    with pytest.warns(ts.SymmetryWarning, match="need a CUDA device"):
        ts.symmetry_test(torch.randn(20, 3))
    ts.symmetry_test(torch.randn(20, 3))


def test_an_old_card_or_no_triton_falls_back(asked, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5))
    with pytest.warns(ts.SymmetryWarning, match="older than sm_80"):
        assert backends._checked_triton(torch.device("cuda", 0)) is backends.PYTORCH
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setitem(sys.modules, "torchsphere._pairs._triton", None)
    with pytest.warns(ts.SymmetryWarning, match="ModuleNotFoundError"):
        assert ts.symmetry_test(torch.randn(60, 3) + 2).pvalue == 0.001


def test_the_switch_takes_0_or_1(monkeypatch):
    monkeypatch.setenv("TORCHSPHERE_TRITON", "yes")
    with pytest.raises(ValueError, match="must be 0 or 1"):
        ts.symmetry_test(torch.randn(20, 3))
