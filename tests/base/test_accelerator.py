"""What an accelerator would do, counted on the CPU."""

import pytest
import torch

import torchsphere as ts
from benchmarks.counting import Operators, Reads, as_on_an_accelerator
from benchmarks.counts import monitor_batch, on_rows, stream_update


def reads(task):
    task()
    with as_on_an_accelerator(), Reads() as counted:
        task()
    return counted.count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [((500, 64), {}), ((2100, 8), {}), ((900, 100, 5), {}), ((20_000, 8), {"block_size": 512})],
)
def test_a_test_reads_three_times_and_once_more_if_it_rejects(shape, options):
    test = on_rows(ts.symmetry_test, *shape, n_resamples=19, **options)
    with as_on_an_accelerator():
        rejects = bool((test().pvalue <= 0.05).any())  # it then looks at neighbouring rows
    assert reads(test) == 3 + rejects


def test_an_update_reads_once_and_a_monitored_batch_never():
    assert reads(stream_update()) == 1
    assert reads(monitor_batch()) == 0


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((300, 64), {}),
        ((1100, 4), {"symmetry": "coordinate"}),
        ((3, 250, 4), {"bandwidth": [0.5, 30.0]}),
    ],
)
def test_its_settings_give_the_same_numbers(shape, options):
    x = torch.randn(shape) + 0.1
    expected = ts.symmetry_test(x, generator=0, **options)
    with as_on_an_accelerator():
        found = ts.symmetry_test(x, generator=0, **options)
    for name in ("zscore", "parts", "statistic"):
        torch.testing.assert_close(
            getattr(found, name), getattr(expected, name), atol=2e-3, rtol=1e-3
        )


@pytest.mark.parametrize("call", [ts.symmetry_test, ts.explain, ts.SphericalAsymmetry().fit])
def test_pairs_of_float32_rows_are_never_float64(call):
    x = torch.randn(1024, 8) + 1
    with as_on_an_accelerator(), Operators() as seen:
        call(x, center=torch.ones(8))
    assert seen.widest < len(x) ** 2 / 2


def test_blocking_copies_to_the_device_are_counted():
    x = torch.randn(4, 3)
    with Reads() as reads:
        index = torch.arange(2, device="cpu")
        x[index], x[[0, 1]], torch.tensor(1.0, device=x.device), x.new_tensor([1.0])
        x[index.to(x.device)].to(x.device)
        x + torch.ones(3, device="cpu").to(x.device, non_blocking=True)
    assert (reads.count, reads.copies) == (0, 5)
