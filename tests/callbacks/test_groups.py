"""The monitor on samples that depend on each other."""

import math

import pytest
import torch

import torchsphere as ts
from torchsphere.callbacks import SymmetryMonitor

from ..diagnosing.test_groups import sequences
from ..trainers import loader, trainer
from .test_within_share import Passing


def logged(x, labels, **options):
    samples = [{"z": z, "video": label} for z, label in zip(x, labels, strict=True)]
    monitor = SymmetryMonitor("z", explain=True, gaussian=True, **options)
    found = trainer(monitor).validate(Passing(), loader(samples, 50), verbose=False)[0]
    return {name.removeprefix("val/sphere_"): value for name, value in found.items()}


@pytest.mark.parametrize("groups", ["video", lambda batch: batch["video"].tolist()])
def test_overlapping_clips_are_no_fold(groups):
    x, labels = sequences(150, 16, correlation=0.98)
    labels += 2**40  # which float32 cannot tell apart
    plain, found = (logged(x, labels, max_samples=900, groups=g) for g in (None, groups))
    assert plain["local_dimension"] < 0.5 * plain["local_dimension_spherical"]
    assert found["local_dimension"] > 0.7 * found["local_dimension_spherical"]
    assert max(plain["pvalue"], plain["gaussian_pvalue"]) == 0.001
    assert min(found["pvalue"], found["gaussian_pvalue"]) > 0.001
    assert found["effective_dimension"] > 15 > plain["effective_dimension"]


def test_too_few_groups_do_not_stop_the_run():
    with pytest.warns(ts.SymmetryWarning, match="single label"):
        found = logged(torch.randn(60, 4), torch.zeros(60).long(), groups="video")
    assert math.isnan(found["pvalue"])


def test_what_is_refused():
    with pytest.raises(ValueError, match="call symmetry_test"):
        SymmetryMonitor("z", groups="video", whole_epoch=True)
    with pytest.raises(ValueError, match="center='differences'"):
        SymmetryMonitor("z", groups="video", center="median")
    with pytest.raises(ValueError, match="one label for each"):
        logged(torch.randn(60, 4), range(60), groups=lambda batch: batch["video"][1:])


class Popping(Passing):
    def validation_step(self, batch):
        batch.pop("video")
        return {"z": batch["z"]}


def clips(label):
    return loader([{"z": z, "video": label(i // 3)} for i, z in enumerate(torch.randn(60, 4))], 16)


@pytest.mark.parametrize("label", [int, "video {}".format, lambda i: i / 3, lambda i: 10**12 + i])
def test_any_labels_count_as_the_batch_had_them_before_the_step(label):
    monitor = SymmetryMonitor("z", groups="video")
    assert (
        trainer(monitor).validate(Popping(), clips(label), verbose=False)[0]["val/sphere_groups"]
        == 20
    )


def test_pairs_as_labels_and_labels_that_the_step_adds():
    class Adding(Passing):
        def validation_step(self, batch):
            batch["clip"] = [("site", int(i)) for i in batch["video"]]
            return {"z": batch["z"]}

    monitor = SymmetryMonitor("z", groups="clip")
    assert (
        trainer(monitor).validate(Adding(), clips(int), verbose=False)[0]["val/sphere_groups"] == 20
    )


@pytest.mark.parametrize("groups", ["video", "no such key", lambda batch: [0, 1]])
def test_bad_labels_are_refused_in_the_sanity_check(groups):
    model, run = Passing(), trainer(SymmetryMonitor("z", groups=groups))
    model.weight = torch.nn.Parameter(torch.ones(()))
    model.training_step = lambda batch: model.weight.square()
    model.configure_optimizers = lambda: torch.optim.SGD(model.parameters(), 0.1)
    with pytest.raises(ValueError, match="groups"):
        run.fit(model, clips(int), clips(lambda i: math.nan))
    assert run.global_step == 0
