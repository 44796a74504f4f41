"""The releases, and the differences from them that are meant. Any other difference fails."""

import re
from typing import NamedTuple

import torch

from .differences import by_chance, change

RELEASES = ("81dd6a0", "dc3112a", "d77d161", "100e0bf", "119657a", "0e8416e", "5e658c2")
BY_VALUE = RELEASES[-2:]  # of the others, what ran must still run
LOST = object()  # the field is gone


class AsIn(NamedTuple):
    """The value that another release gives, up to other resamples."""

    release: str


class Between(NamedTuple):
    low: float
    high: float


class Accepted(NamedTuple):
    """One difference that is meant: from one release, in one field, to a stated value.

    `case` is a regular expression that must match in full. `new` is a value, `Between`, `AsIn` or
    `LOST`, and for the field "SymmetryWarning" a regular expression for the message's start.
    """

    release: str
    case: str
    field: str
    new: object
    reason: str

    def covers(self, release, case, difference, outcomes):
        """`outcomes` has the case's values in each release."""
        if (release, difference.field) != (self.release, self.field):
            return False
        if not re.fullmatch(self.case, case):
            return False
        new = difference.new
        if self.field == _WARNING:
            return difference.kind == "new warning" and bool(re.match(self.new, new))
        if self.new is LOST or difference.kind != "value":
            return self.new is LOST and difference.kind == "lost key"
        if isinstance(self.new, AsIn):
            values = outcomes[self.new.release]
            if self.field not in values:
                return False
            right = values[self.field]
            return not change(right, new) or by_chance(self.field, right, new, values)
        if isinstance(self.new, Between):
            return bool(torch.as_tensor((new >= self.new.low) & (new <= self.new.high)).all())
        return not change(torch.tensor(self.new).to(new) if torch.is_tensor(new) else self.new, new)


def _lines(release, case, fields, reason):
    return [Accepted(release, case, field, new, reason) for field, new in fields.items()]


def _as_in(other, *fields):
    return dict.fromkeys(fields, AsIn(other))


_WARNING = "SymmetryWarning"

# When a release leaves `BY_VALUE`, drop its lines, except for those on `LOST` fields.
ACCEPTED = [
    *(
        Accepted(release, "scheduler_state", ".base", LOST, "the loss's own state has its weight")
        for release in RELEASES[:4]
    ),
    Accepted(
        "dc3112a",
        "parametrized / SphericalLoss / weight",
        ".1.weight",
        LOST,
        "corrected: a parametrized weight is in the state dict once",
    ),
    *(
        Accepted(
            release,
            "compare / wide",
            ".zeta.1",
            Between(-4.035e-5, -4.02e-5),
            "zero, up to one rounding of a kernel value in float32",
        )
        for release in BY_VALUE
    ),
    Accepted(
        "0e8416e",
        r"symmetry_test\(symmetry=central\) / two rows",
        ".standard_error",
        Between(0, 1e-7),
        "zero, up to the rounding of a difference of squares",
    ),
    Accepted(
        "0e8416e",
        r"symmetry_test\(\) / one clear and one spherical data set",
        ".statistic",
        [18.8148, 2.18562],
        "same p-value: in few dimensions a first look has all pairs for degrees 3 and 4",
    ),
    # Where 0e8416e broke a program:
    Accepted(
        "0e8416e",
        "differences with groups / zero rows",
        ".0",
        112,
        "corrected: n_tested counts the rows that have a partner",
    ),
    *_lines(
        "0e8416e",
        ".* / (bfloat16 with an offset|tight clusters in bfloat16)",
        _as_in("5e658c2", ".exact", ".value", ".standard_error", ".chance", ".n", ".n_queries"),
        "corrected: distinct rows in half precision are no copies",
    ),
    *_lines(
        "0e8416e",
        "knn_overlap / tight clusters in bfloat16",
        _as_in("5e658c2", *(f".worst_rows.{i}" for i in range(10))),
        "corrected: distinct rows in half precision are no copies",
    ),
    *_lines(
        "0e8416e",
        r"(.*Loss\(radius=None.*|SphericalRegularization) / mostly collapsed",
        _as_in("5e658c2", ".0", ".1.0"),
        "corrected: the loss stays on in a collapse",
    ),
]
