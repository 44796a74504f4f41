"""The monitor's reading of a collapse along time."""

import itertools
import math

import pytest
import torch

from benchmarks.counting import Reads
from torchsphere._data.layout import sample_moments
from torchsphere.callbacks import SymmetryMonitor
from torchsphere.callbacks._within import WithinShare

from ..trainers import Model, loader, trainer


class Passing(Model):
    def validation_step(self, batch):
        return batch


def logged(z, mask=None, **options):
    samples = [{"z": x} | ({} if mask is None else {"mask": mask[i]}) for i, x in enumerate(z)]
    monitor = SymmetryMonitor("z", mask=None if mask is None else "mask", n_resamples=19, **options)
    return trainer(monitor).validate(Passing(), loader(samples, 7), verbose=False)[0]


def by_definition(samples):
    """From each sample's real positions `(count, d)`."""
    samples = [x.double() for x in samples if len(x) > 1]
    within = [torch.pdist(x).square().mean() for x in samples]
    between = [torch.cdist(a, b).square().mean() for a, b in itertools.combinations(samples, 2)]
    return float(torch.stack(within).mean() / torch.stack(between).mean())


@pytest.mark.parametrize("pool", ["random", "mean", "last"])
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.filterwarnings("ignore:.*one vector plus")
def test_it_follows_its_definition_whatever_the_pool(pool, offset):
    z = offset + torch.randn(30, 1, 4) + torch.rand(30, 1, 1) * torch.randn(30, 6, 4)
    mask = torch.arange(6) < torch.arange(30)[:, None] % 7  # some have no position, or one
    found = logged(z.where(mask[..., None], math.nan), mask, layout="ntd", pool=pool)
    expected = by_definition([x[real] for x, real in zip(z, mask, strict=True)])
    assert found["val/sphere_within_share"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("layout", ["nvd", "nvtd", "ndhw"])
def test_views_and_feature_maps(layout):
    z = torch.randn(20, *[3] * (len(layout) - 1)) + torch.randn(20, *[1] * (len(layout) - 1))
    expected = by_definition(z.movedim(layout.index("d"), -1).flatten(1, -2))
    assert logged(z, layout=layout)["val/sphere_within_share"] == pytest.approx(expected, rel=1e-4)


def test_its_ends():
    z = torch.randn(200, 10, 8)
    assert logged(z, layout="ntd")["val/sphere_within_share"] == pytest.approx(1, abs=0.02)
    assert logged(z[:, :1].repeat(1, 2, 1), layout="ntd")["val/sphere_within_share"] == 0
    assert math.isnan(logged(z[:, :1], layout="ntd")["val/sphere_within_share"])
    assert "val/sphere_within_share" not in logged(z[:, 0], layout="nd")


def test_a_step_reads_nothing():
    z, mask, share = torch.randn(9, 5, 4), torch.rand(9, 5) < 0.8, WithinShare()
    with Reads() as reads:
        share.add(*sample_moments(z, "ntd", mask))
    assert reads.count == reads.copies == 0


@pytest.mark.filterwarnings("ignore::torchsphere.SymmetryWarning")
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_neither_the_scale_nor_rounding_counts(scale):
    z, share = torch.randn(20, 7, 4) + torch.randn(20, 1, 4), "val/sphere_within_share"
    assert logged(scale * z, layout="ntd")[share] == pytest.approx(by_definition(z), rel=1e-4)
    assert logged(scale * z[:1, :1].expand_as(z), layout="ntd")[share] == 0


@pytest.mark.parametrize("pool", ["mean", "first"])
def test_frames_are_compared_once_their_patches_are_pooled(pool):
    z = torch.randn(20, 1, 5, 4) + 0.1 * torch.randn(20, 3, 5, 4)
    expected = by_definition(z.mean(2) if pool == "mean" else z[:, :, 0])
    found = logged(z, layout="nvtd", pool=pool)["val/sphere_within_share"]
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_single_view_gets_a_reason():
    with pytest.warns(UserWarning, match="once for each view"):
        assert math.isnan(logged(torch.randn(20, 4), layout="vnd")["val/sphere_within_share"])
