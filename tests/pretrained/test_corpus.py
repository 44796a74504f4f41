"""The cases of the comparison of releases that were wrong in one of them are right now."""

import pytest

from ..releases.models import cases

MENDED = ("speech", "decoder of its source", "classifier", "encoder's field", "mask=", "func.grad")
CASES = {name: case for name, case in cases().items() if any(word in name for word in MENDED)}


@pytest.mark.parametrize("name", CASES)
def test_right_and_without_a_warning(name):
    CASES[name]()
