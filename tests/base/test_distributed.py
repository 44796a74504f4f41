import json

import pytest
import torch

from torchsphere._base.distributed import Ranks

from ..processes import torchrun
from ..ranks import SIZE
from ..ranks.__main__ import CHECKS


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(SIZE, "tests.ranks", folder)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(SIZE)]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_on_every_rank(check, failures):
    for found in failures:
        assert found[check] is None, found[check]


@pytest.mark.parametrize(
    ("backends", "own", "expected"),
    [
        ("cuda:nccl", "cpu", "cuda:3"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
    ],
)
def test_tensors_are_sent_from_a_device_that_the_group_serves(backends, own, expected, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: backends)
    ranks = Ranks(0, 2, None, torch.device("cuda:3"))
    assert ranks._sending_device(torch.device(own)) == torch.device(expected)
