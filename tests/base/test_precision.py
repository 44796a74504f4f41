"""The caller's global settings neither change a result nor are changed by a call."""

import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchsphere as ts
from torchsphere._base.precision import full_precision

from ..reference import stretched

FLAGS = {"cpu": torch.backends.mkldnn.matmul, "cuda": torch.backends.cuda.matmul}


@pytest.fixture(autouse=True)
def _flags_reset():
    yield
    for flag in FLAGS.values():
        flag.fp32_precision = "none"


@pytest.mark.parametrize("kind", FLAGS)
@pytest.mark.parametrize("own", ["none", "tf32"])
@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_a_flag_is_left_set_or_inherited_as_it_was(kind, own):
    FLAGS[kind].fp32_precision = own
    with torch.backends.flags(fp32_precision="tf32"):
        with full_precision(torch.device(kind)):
            assert FLAGS[kind].fp32_precision == "ieee"
        assert FLAGS[kind].fp32_precision == "tf32"
    assert FLAGS[kind].fp32_precision == own


@pytest.mark.parametrize("kind", FLAGS)
@pytest.mark.parametrize("setting", ["high", "medium"])
@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_the_older_setting_can_be_read_during_a_call_and_is_restored(kind, setting):
    torch.set_float32_matmul_precision(setting)
    before = [flag.fp32_precision for flag in FLAGS.values()]
    try:
        with full_precision(torch.device(kind)):
            assert not torch.backends.cuda.matmul.allow_tf32
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == setting
        assert [flag.fp32_precision for flag in FLAGS.values()] == before
    finally:
        torch.set_float32_matmul_precision("highest")


def test_overlapping_threads_do_not_undo_each_other():
    FLAGS["cpu"].fp32_precision = "tf32"
    inside, leave = threading.Event(), threading.Event()

    def first():
        with full_precision(torch.device("cpu")):
            inside.set()
            leave.wait(10)

    (thread := threading.Thread(target=first)).start()
    inside.wait(10)
    with full_precision(torch.device("cpu")):
        leave.set()
        thread.join()
        assert FLAGS["cpu"].fp32_precision == "ieee"
    assert FLAGS["cpu"].fp32_precision == "tf32"


def cauchy(q):
    return 1 / (1 + q)


def streamed(x):
    metric = ts.metrics.StreamingSymmetryTest(32, fold_size=32, generator=0)
    metric.update(x)
    return metric.result().statistic


def sampler(n, generator):
    return stretched(n, 3, generator=generator, device=generator.device, dtype=torch.float32)


CALLS = {
    "zeta": lambda x: ts.zeta(x, kernel=cauchy, generator=0),
    "loss": lambda x: ts.SphericalLoss(kernel=cauchy, spread=1).to_empty(device="cpu")(x),
    "swap": lambda x: ts.symmetry_test(
        x, kernel=cauchy, block_size=30, generator=0
    ).critical_value(),
    "rotation": lambda x: (
        ts.symmetry_test(x, method="rotation", stop_after=5, generator=0).statistic
    ),
    "learned": lambda x: ts.symmetry_test(x, bandwidth="learned", generator=0).statistic,
    "elliptical": lambda x: (
        ts.symmetry_test(x, symmetry="elliptical", center="mean", generator=0).statistic
    ),
    "symmetrised": lambda x: (
        ts.symmetry_test(x, center="mean", method="swap", generator=0).statistic
    ),
    "stream": streamed,
    "explain": lambda x: ts.explain(x, center="differences").parts,
    "isotropy": lambda x: ts.isotropy(x).spherical.rankme,
    "whitening": lambda x: ts.whitening(x)(x),
    "power": lambda x: ts.power(x, [20], repetitions=5, generator=0).rate,
    "power of a sampler": lambda x: ts.power(sampler, 20, repetitions=5, generator=0).rate,
    "gaussian_zeta": lambda x: ts.gaussian_zeta(x.T.cov()),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_default_dtype_and_device_change_nothing(name):
    x = stretched(110, 3)
    expected = CALLS[name](x)
    try:
        torch.set_default_dtype(torch.float16)
        with torch.device("meta"):
            found = CALLS[name](x)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_custom_kernel_under_activation_checkpointing(reentrant):
    z, w = stretched(40, 3, requires_grad=False).requires_grad_(), torch.ones(())
    ts.SphericalLoss(kernel="inverse_quadratic")(z * w).backward()
    expected, z.grad = z.grad, None
    checkpoint(ts.SphericalLoss(kernel=cauchy), z * w, use_reentrant=reentrant).backward()
    torch.testing.assert_close(z.grad, expected)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_custom_kernel_with_tensors_on_a_device(shape):
    width = torch.ones(shape, device="meta")
    z = torch.empty(40, 3, device="meta", requires_grad=True)
    ts.SphericalLoss(kernel=lambda q: (-q / width).exp()).to("meta")(z).backward()
    assert z.grad.is_meta


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_backward_pass_under_autocast_keeps_full_precision(compiled):
    x, zscore = (torch.randn(100, 8) + 0.2).requires_grad_(), ts.SphericalAsymmetry().zscore
    expected = torch.autograd.grad(zscore(x), x)
    with torch.autocast("cpu"):
        score = (torch.compile(zscore, backend="aot_eager") if compiled else zscore)(x)
        found = torch.autograd.grad(score, x)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
