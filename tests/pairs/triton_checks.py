"""The public calls with the Triton kernels, against PyTorch. `test_triton` runs these.

On a CPU they need Triton's interpreter, which must be switched on before Python starts.
"""

import contextlib
import os
import sys
import warnings
from unittest import mock

import pytest
import torch

import torchsphere as ts
from torchsphere._pairs import backends
from torchsphere.metrics import StreamingSymmetryTest


def switched(on):
    return mock.patch.dict(os.environ, TORCHSPHERE_TRITON=str(int(on)))


@contextlib.contextmanager
def with_kernels(device):
    """The kernels must run, and an output that they do not write is NaN."""
    from torchsphere._pairs._triton import launch

    output = mock.Mock(side_effect=lambda like, *shape: like.new_full(shape, torch.nan))
    with switched(True), mock.patch.object(launch, "_output", output):
        ts.symmetry_test(torch.randn(8, 2, device=device), n_resamples=19)
        output.reset_mock()  # which the check at first use has called too
        yield
    assert output.called


def assert_agree(call, x, reference=torch.float64):
    """ζ̂ is within a hundredth of a standard error of float64's, and so are the z-scores."""
    with with_kernels(x.device):
        found = call(x)
    with switched(False):
        right = call(x.to(reference))
    assert ((found.zeta - right.zeta).abs() <= 0.01 * right.standard_error + 1e-12).all()
    for name in ("zscore", "parts"):
        torch.testing.assert_close(
            getattr(found, name), getattr(right, name), atol=0.01, rtol=1e-4, check_dtype=False
        )
    torch.testing.assert_close(
        found.standard_error, right.standard_error.float(), atol=1e-9, rtol=0.01
    )
    assert ((found.pvalue - right.pvalue).abs() <= 1.01 / (found.n_resamples + 1)).all()


def tested(**options):
    return lambda x: ts.symmetry_test(x, generator=0, **options)


def untidy(device, n=90):
    x = torch.randn(n, 40, device=device)
    return {
        "heavy tails": x[:, :5] / x[:, 5:6],
        "tight clusters": x[torch.arange(n) % 6] + 0.01 * x.flip(0),
        "copies": torch.cat([x[:60, :12], x[:30, :12]]),
        "zero rows": x[:, :17] * (x[:, 17:18] > -1),
        "two dimensions": x[:, :2] * 1e-9,
        "an offset": x[:, :33] + 3,
    }


def check_the_swap_test_on_untidy_rows(device):
    for x in untidy(device).values():
        assert_agree(tested(), x)


def check_the_rotation_test_on_untidy_rows(device):
    for kind, x in untidy(device, 70).items():
        # In float32, either backend gives no z-score where the resamples differ by only rounding.
        reference = torch.float32 if kind in ("tight clusters", "an offset") else torch.float64
        assert_agree(tested(method="rotation", n_resamples=5), x, reference)


def check_shapes_and_strides(device):
    x = torch.randn(300, 260, device=device)
    assert_agree(tested(), x[::2, ::2][:131])
    assert_agree(tested(), x.T[:65, :257])
    assert_agree(tested(fold_size=70), x[:199, 1:4])
    assert_agree(tested(), x[:3, :7])
    assert_agree(tested(), x[:66, :30].reshape(2, 33, 30).unflatten(-1, (3, 10)).transpose(1, 2))


def check_blocks_and_streams(device):
    def streamed(x):
        metric = StreamingSymmetryTest(30, fold_size=70, generator=0).to(device)
        for batch in x.split(47):
            metric.update(batch)
        return metric.result()

    x = torch.randn(2, 161, 6, device=device) + 0.2
    assert_agree(tested(block_size=37, fold_size=80), x)
    assert_agree(tested(block_size=40, method="rotation", n_resamples=3), x[:, :90])
    assert_agree(streamed, x[0])


def check_bandwidths_and_symmetries(device):
    x = torch.randn(2, 50, 7, device=device) + 0.3
    for options in (
        {"bandwidth": "paper"},
        {"bandwidth": [0.7, 2, 3, 9, 300.0]},
        {"bandwidth": [2, 300.0], "method": "rotation", "n_resamples": 3},
        {"symmetry": "central"},
        {"center": "differences"},
    ):
        assert_agree(tested(**options), x)
    assert_agree(tested(symmetry="coordinate"), x[..., :2])


def check_strips_add_up(device):
    x = torch.randn(400, 4, device=device)
    with mock.patch("torchsphere._testing.sharing._PANELS_IN_A_STEP", 1):
        assert_agree(tested(bandwidth="median", fold_size=128), x)


def check_a_seed_repeats_and_no_other_generator_moves(device):
    x, state = torch.randn(70, 3, device=device), torch.get_rng_state()
    backends._by_device.clear()
    with switched(True):
        first, second = (tested()(x).null_distribution for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


def check_falling_back(device):
    from torchsphere._pairs._triton import launch

    x = torch.randn(40, 3, device=device)
    right = tested()(x).statistic
    for fault, reason in (
        (mock.Mock(), "differ from PyTorch"),
        (mock.Mock(side_effect=OSError("no C compiler")), "no C compiler"),
    ):
        backends._by_device.clear()
        with switched(True), mock.patch.object(launch, "add_fold", fault):
            with pytest.warns(ts.SymmetryWarning, match=reason) as said:
                assert [tested()(x).statistic for _ in range(2)] == [right, right]
            assert len(said) == 1

    backends._by_device.clear()
    with switched(True):
        tested()(x)
        with mock.patch.object(launch, "fold_kernel", None), pytest.warns(match="goes on without"):
            assert tested()(x).statistic == right
    backends._by_device.clear()


CHECKS = {name[6:]: f for name, f in globals().copy().items() if name.startswith("check_")}


def run(name, device):
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SymmetryWarning)
        CHECKS[name](device)


if __name__ == "__main__":
    run(sys.argv[1], torch.device("cpu"))
