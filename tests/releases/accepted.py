"""The releases, and the differences from them that are meant. Any other difference fails."""

import re
from typing import NamedTuple

import torch

from .differences import change

RELEASES = ("81dd6a0", "dc3112a", "d77d161", "100e0bf", "119657a")
BY_VALUE = RELEASES[-2:]  # of the others, what ran must still run
AS_BEFORE = object()  # the value that the release before the last gives
LOST = object()  # the field is gone
CORRECTED = object()  # any finite value, which a test of its own holds to the right one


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

    def covers(self, release, case, difference, before):
        """`before` has the case's values in the release before the last."""
        places = zip(self[:3], (release, case, difference.field), strict=True)
        if not all(re.fullmatch(pattern, text) for pattern, text in places):
            return False
        if difference.kind == "new warning":
            return isinstance(self.new, str) and bool(re.match(self.new, difference.new))
        new = difference.new
        if self.new is LOST:
            return difference.kind == "lost key"
        undrawn = difference.field.endswith("null_distribution")  # only those may be NaN
        if difference.kind != "value" or (torch.as_tensor(new != new).any() and not undrawn):
            return False
        if self.new is CORRECTED:
            return True
        if self.new is AS_BEFORE:
            return difference.field in before and not change(before[difference.field], new)
        return not change(torch.tensor(self.new).to(new) if torch.is_tensor(new) else self.new, new)


_WARNING = "SymmetryWarning"
_BOTH = "|".join(BY_VALUE)
_TRAINED = r"\.0\.(weight|losses\.\d+|state dict\.encoder\.\w+)|\.1\.(zeta|train/sphere_weight)"


def _as_in_100e0bf(case, field, reason):
    return Accepted("119657a", case, field, AS_BEFORE, f"as in 100e0bf: {reason}")


# When a release is added, drop the lines of the one that leaves `BY_VALUE`.
ACCEPTED = [
    # Where 100e0bf and 119657a disagree, and the later holds:
    Accepted(
        "100e0bf",
        "SphericalAsymmetry.test / all zero|augmented of other norms",
        r"(\.exact)?",
        False,
        "corrected: `exact` agrees with the warning",
    ),
    Accepted(
        "100e0bf",
        "Trainer with monitor.* / collapsed",
        _WARNING,
        ".*all embeddings have collapsed to zero",
        "the same logged values, with a warning that a dead encoder reads as spherical",
    ),
    Accepted(
        "100e0bf",
        "torchsphere compare one.npy another.npy .*",
        r"\.status",
        0,
        "corrected: between unrelated samples, a few zero rows are chance and pass the gate",
    ),
    Accepted("100e0bf", "scheduler_state", r"\.format", 2, "the scheduler's state has format 2"),
    Accepted(
        ".*",
        "scheduler_state",
        r"\.base",
        LOST,
        "the scheduler's state has no weight that the loss's own state dict has",
    ),
    Accepted(
        "100e0bf",
        r"strength_after_resuming / \(0.2,\)",
        "",
        0.2,
        "a strength that the user has chosen outlasts a checkpoint's",
    ),
    Accepted(
        "dc3112a",
        "parametrized / SphericalLoss / weight",
        r"\.1\.weight",
        LOST,
        "corrected: a parametrized weight is in the state dict once",
    ),
    # The default statistic is sharper up to d = 256. ζ̂ and its fields are not among these.
    Accepted(
        _BOTH,
        r"(symmetry_test\((|center=differences|method=rotation, stop_after=5)\)|gaussian_test.*"
        r"|power) / .*|torchsphere test a.npy (?!.*median).*",
        r"(\.json)?\.(pvalue|statistic|null_distribution|n_resamples|parts\.(offset|spread|axes|finer)"
        r"|ceiling|critical_value|rate)",
        CORRECTED,
        "a more powerful default test at the same level",
    ),
    Accepted(_BOTH, "power / .*", r"\.standard_error", CORRECTED, "that of a more powerful test"),
    Accepted(
        _BOTH,
        r"DivergenceLoss\(.*\) / (unit|LayerNorm) rows",  # both are normalised
        _WARNING,
        "all embeddings have norm 1",
        "the same values, with a warning that unit rows need radius=None",
    ),
    # Where 119657a broke a program:
    Accepted(
        "119657a",
        "with_tripled_property / DivergenceLoss / weight",
        ".*",
        CORRECTED,
        "corrected: a subclass's weight counts, as it does in SphericalLoss",
    ),
    _as_in_100e0bf("with_tripled_property / .* / weight", ".*", "a subclass's weight counts"),
    _as_in_100e0bf("steered_by_own_zeta .*", _TRAINED, "a subclass's last_zeta counts"),
    _as_in_100e0bf("captured_by_a_hook / before .*", "", "what a hook keeps carries the push"),
    _as_in_100e0bf(r"strength_after_resuming / \(\)", "", "a checkpoint restores the strength"),
]
