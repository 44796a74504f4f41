"""The releases, and the differences from them that are meant. Any other difference fails."""

import re
from typing import NamedTuple

import torch

from .differences import change

RELEASES = ("81dd6a0", "dc3112a", "d77d161", "100e0bf")
BY_VALUE = RELEASES[-2:]  # of the others, what ran must still run
AS_RELEASED = object()  # the value that the last release gives, which has corrected an earlier one


class Accepted(NamedTuple):
    """One difference that is meant.

    `releases`, `case` and `field` are regular expressions that must match in full. `new` is the new
    value, or for the field "SymmetryWarning" a regular expression for the start of the message.
    """

    releases: str
    case: str
    field: str
    new: object
    reason: str

    def covers(self, release, case, difference, last_release):
        """`last_release` has the case's values there."""
        places = zip(self[:3], (release, case, difference.field), strict=True)
        if not all(re.fullmatch(pattern, text) for pattern, text in places):
            return False
        if difference.kind == "new warning":
            return isinstance(self.new, str) and bool(re.match(self.new, difference.new))
        new = difference.new
        if difference.kind != "value" or torch.as_tensor(new != new).any():  # never NaN
            return False
        if self.new is AS_RELEASED:
            return difference.field in last_release and not change(
                last_release[difference.field], new
            )
        return not change(torch.tensor(self.new).to(new) if torch.is_tensor(new) else self.new, new)


ACCEPTED = []
