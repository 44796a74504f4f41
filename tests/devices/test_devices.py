"""No GPU is needed to find a mix of devices, or an operator that MPS or CUDA would refuse."""

import dataclasses
import json

import pytest

from ..processes import python
from ..test_docs import PUBLIC
from .calls import CHECKS, LIMITS


@pytest.fixture(scope="module", params=LIMITS)
def failures(request):
    return json.loads(python("-m", "tests.devices.calls", request.param))


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_on_a_pretend_accelerator(check, failures):
    assert failures[check] is None, failures[check]


def test_every_public_call_has_a_check():
    calls = {name for name, item in PUBLIC.items() if not dataclasses.is_dataclass(item)}
    assert {n for n in calls - CHECKS.keys() if not n.startswith("plot_")} == {"SymmetryWarning"}
