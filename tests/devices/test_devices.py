"""No GPU is needed to find a mix of devices, or an operator that MPS or CUDA would refuse."""

import dataclasses
import json

import pytest

from ..processes import python, torchrun
from ..test_docs import PUBLIC
from .calls import CHECKS, LIMITS


@pytest.fixture(scope="module", params=LIMITS)
def failures(request):
    names, found = [*CHECKS], {}
    for some in (names[0::3], names[1::3], names[2::3]):  # each process within its time limit
        found |= json.loads(python("-m", "tests.devices.calls", request.param, *some))
    return found


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_on_a_pretend_accelerator(check, failures):
    assert failures[check] is None, failures[check]


def test_every_public_call_has_a_check():
    calls = {name for name, item in PUBLIC.items() if not dataclasses.is_dataclass(item)}
    assert {n for n in calls - CHECKS.keys() if not n.startswith("plot_")} == {"SymmetryWarning"}


@pytest.mark.slow
def test_ranks_on_unlike_devices():
    assert torchrun(2, "tests.devices.ranks").count("agreed") == 2
