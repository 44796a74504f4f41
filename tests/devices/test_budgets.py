"""With an accelerator's settings: the memory that the manual promises, and few waits."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchsphere as ts
from benchmarks.counting import Operators, Reads, as_on_an_accelerator
from torchsphere._kernels.symmetries import SYMMETRIES

from ..reference import assert_mean

FEW = {"n_resamples": 39}
GRID = [
    ((12_000, 12, 3), {}),
    ((12_000, 12, 3), {"groups": torch.arange(12) // 2}),
    ((1500, 50, 5), {"statistic": "zeta"}),
    ((200, 100, 64), {}),
    ((12, 1000, 8), {}),
    ((6000, 20), {}),
    ((4096, 768), {"groups": torch.arange(4096) // 16}),
    ((40_000, 96), {"block_size": 512}),
    ((4, 2000, 512), {"block_size": 256}),
    ((60_000, 8), {"block_size": 512, "groups": torch.arange(60_000) // 30}),
    ((300, 50, 3), {"method": "rotation"} | FEW),
    ((1000, 64), {"method": "rotation", "n_resamples": 299}),
    ((8, 100, 1024), {"method": "rotation"}),
    ((256, 1024), {"method": "rotation"}),
    ((20, 300, 8), {"method": "rotation", "groups": torch.arange(300) // 3} | FEW),
    ((100, 200, 8), {"center": "median"} | FEW),
    ((20, 400, 32), {"symmetry": "elliptical"} | FEW),
]


def peak_mib(x, **options):
    with as_on_an_accelerator(), Operators() as seen:
        result = ts.symmetry_test(x, **options)
    return seen.peak / 2**20, result.null_distribution.nbytes / 2**20


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "options"), GRID, ids=lambda x: str([*x]))
def test_the_working_set_stays_under_512_mib(shape, options):
    peak, result = peak_mib(torch.randn(shape), **options)
    assert peak - result < 512


@pytest.mark.slow
def test_ten_million_resamples():
    assert peak_mib(torch.randn(200, 8), n_resamples=10**7)[0] < 700


def test_groups_wait_five_times():
    x, uploads = torch.randn(500, 64), mock.Mock(wraps=torch.from_numpy)
    labels = np.arange(40).repeat([1, 4, 15, 30] * 10)
    ts.symmetry_test(x, groups=labels)  # makes the constants
    for seed in range(10):  # some of which get the note on the seed
        uploads.reset_mock()
        with as_on_an_accelerator(), Reads() as reads, mock.patch("torch.from_numpy", uploads):
            result = ts.symmetry_test(x, groups=labels, generator=seed)
        assert reads.count + uploads.call_count <= 5, result.pvalue


def test_the_limit_comes_before_the_labels_take_memory():
    x, labels = torch.ones(2).expand(2**30, 2), np.broadcast_to(0, 2**30)
    with pytest.raises(ValueError, match="above the limit"):
        ts.symmetry_test(x, groups=labels)


@pytest.mark.parametrize("d", [2, 5, 40])
def test_batched_frames_keep_inner_products_and_are_uniform(d):
    labels = np.arange(5).repeat([1, 3, 4, 5, 7])
    x = torch.randn(20, d) * torch.logspace(-3, 3, 20)[:, None]
    x[2], x[5] = x[1], 0  # which make their groups singular
    with as_on_an_accelerator():
        twins = SYMMETRIES["spherical"].draw_groups(
            x.expand(500, -1, -1), labels, torch.manual_seed(0)
        )
    u, v = (torch.nn.functional.normalize(z, dim=-1) for z in (x, twins))
    inside = torch.from_numpy(labels[:, None] == labels)
    assert ((v @ v.mT - u @ u.T) * inside).abs().max() < 2e-5
    torch.testing.assert_close(twins.norm(dim=-1), x.norm(dim=-1).expand(500, -1))
    assert_mean(v[:, -1, 0], 0)
    assert_mean(v[:, -1, 0] ** 2, 1 / d)
