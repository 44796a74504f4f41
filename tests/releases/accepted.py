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
_PARTS = [f".parts.{name}" for name in ("offset", "spread", "axes", "finer")]
_RANKING = [".pvalue", ".statistic", ".null_distribution", ".n_resamples", *_PARTS]
_SHARPER = "a more powerful default test at the same level"
_TRAINED = [
    *(".0.weight", ".0.state dict.encoder.weight", ".0.state dict.encoder.bias"),
    *(".1.zeta", ".1.train/sphere_weight", *(f".0.losses.{step}" for step in range(6))),
]

# When a release is added, drop the lines of the one that leaves `BY_VALUE`.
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
    # Where 119657a and 0e8416e disagree, and the later holds:
    *_lines(
        "119657a",
        r"(symmetry_test\((|center=differences|method=rotation, stop_after=5)\)"
        r"|gaussian_test.*) / .*",
        _as_in("0e8416e", *_RANKING),
        _SHARPER,
    ),
    Accepted(
        "119657a",
        r"symmetry_test\(center=mean, block_size=16\) / bfloat16 with an offset",
        ".n_resamples",
        AsIn("0e8416e"),
        "other resamples stop a little sooner",
    ),
    *_lines("119657a", "power / .*", _as_in("0e8416e", ".rate", ".standard_error"), _SHARPER),
    *_lines(
        "119657a",
        "torchsphere test a.npy (?!.*median).*",
        _as_in(
            "0e8416e", *(f".json{field}" for field in (*_RANKING, ".ceiling", ".critical_value"))
        ),
        _SHARPER,
    ),
    Accepted(
        "119657a",
        r"DivergenceLoss\(.*\) / (unit|LayerNorm) rows",  # both are normalised
        _WARNING,
        "all embeddings have norm 1",
        "the same values, with a warning that unit rows need radius=None",
    ),
    *_lines(
        "119657a",
        "with_tripled_property / .* / weight",
        _as_in("0e8416e", ".0", ".1.0"),
        "corrected: a subclass's weight counts",
    ),
    *_lines(
        "119657a",
        "steered_by_own_zeta .*",
        _as_in("0e8416e", *_TRAINED),
        "corrected: a subclass's last_zeta counts",
    ),
    *_lines(
        "119657a",
        r"captured_by_a_hook / before .*|strength_after_resuming / \(\)",
        _as_in("0e8416e", ""),
        "corrected: what a hook keeps carries the push, and a checkpoint restores the strength",
    ),
    *_lines(
        "119657a",
        "DivergenceLoss with a resumed optimizer",
        _as_in("0e8416e", ""),
        "the bandwidth's gradient is smaller: see docs/upgrading.md",
    ),
    *_lines(
        "119657a",
        r"(DivergenceLoss|Spherical(Loss|Regularization)|local_dimension).* / one huge row"
        "|local_dimension / mostly collapsed",
        _as_in("0e8416e", ".0", ".1.0", ".value", ".spherical", ".n"),
        "corrected: a few huge rows do not drown the others",
    ),
    Accepted(
        "119657a",
        "(compare|symmetry_screen) / tight clusters in bfloat16",
        _WARNING,
        "[Dd]uplicate",
        "in their first rows, each cluster is a few rows that differ by about one rounding",
    ),
    # Where both differ from today:
    *(
        line
        for release in BY_VALUE
        for line in (
            Accepted(
                release,
                r"symmetry_test\(symmetry=central\) / two rows",
                ".standard_error",
                Between(0, 1e-7),
                "zero, up to the rounding of a difference of squares",
            ),
            Accepted(
                release,
                r"symmetry_test\(\) / one clear and one spherical data set",
                ".statistic",
                [18.8148, 2.18562],
                "same p-value: in few dimensions a first look has all pairs for degrees 3 and 4",
            ),
        )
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
        _as_in("119657a", ".exact", ".value", ".standard_error", ".chance", ".n", ".n_queries"),
        "corrected: distinct rows in half precision are no copies",
    ),
    *_lines(
        "0e8416e",
        "knn_overlap / tight clusters in bfloat16",
        _as_in("119657a", *(f".worst_rows.{i}" for i in range(10))),
        "corrected: distinct rows in half precision are no copies",
    ),
    *_lines(
        "0e8416e",
        r"(.*Loss\(radius=None.*|SphericalRegularization) / mostly collapsed",
        _as_in("119657a", ".0", ".1.0"),
        "corrected: the loss stays on in a collapse",
    ),
]
