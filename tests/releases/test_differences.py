"""The comparison of releases sees each kind of change."""

import pytest
import torch

from .differences import differences
from .record import outcome_of

ONE = torch.ones(2)


def fails():
    raise ValueError


def warns():
    torch.ones(1).var()
    return ONE


@pytest.mark.parametrize(
    ("new", "kinds", "to_the_bit"),
    [
        (lambda: ONE, [], []),
        (lambda: ONE + 1e-6, [], ["value"]),
        (lambda: ONE + 1e-2, ["value"], ["value"]),
        (lambda: ONE * torch.nan, ["value"], ["value"]),
        (lambda: ONE[None], ["shape"], ["shape"]),
        (ONE.double, ["dtype"], ["dtype"]),
        (lambda: {"renamed": ONE}, ["lost key"], ["lost key"]),
        (fails, ["new error"], ["new error"]),
        (warns, ["new warning"], ["new warning"]),
    ],
)
def test_kinds(new, kinds, to_the_bit):
    outcomes = outcome_of(lambda: ONE), outcome_of(new)
    for identical, expected in ((False, kinds), (True, to_the_bit)):
        found = differences(*outcomes, values=True, identical=identical)
        assert [kind for kind, _ in found] == expected
