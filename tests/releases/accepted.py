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


def _since_d77d161(case, field, reason, new=AS_RELEASED):
    return Accepted("d77d161", case, field, new, reason)


_WARNING = "SymmetryWarning"
_SPHERICAL = r"\.spherical\.(mean_cosine|effective_dimension|isoscore|rankme)"
_LOGGED = r"(epochs|weight|losses\.\d+|state dict\.encoder\.\w+)|\.1\.(zeta|(train|val)/sphere_\w+)"

# When a release is added, drop the lines of the one that leaves `BY_VALUE`.
ACCEPTED = [
    _since_d77d161(
        r"SphericalLoss.* / mixed units",
        _WARNING,
        "the same value, with a warning that equal norms do harm in four dimensions",
        "SphericalLoss holds all norms equal",
    ),
    _since_d77d161(
        ".* / timestamps", r"\S*\.exact", "corrected: distinct rows are no copies", True
    ),
    _since_d77d161(
        "whitening.* / (mixed units|timestamps)", r"\.[01]", "corrected: unit variances"
    ),
    _since_d77d161("the warning's module", "", "corrected: a plain string", True),
    _since_d77d161(
        "Trainer .* / a last batch of one", rf"\.0\.{_LOGGED}", "corrected: last_zeta is not NaN"
    ),
    _since_d77d161(
        "Trainer with warm-up / compiled", rf"\.0\.{_LOGGED}", "corrected: the schedule applies"
    ),
    _since_d77d161(
        ".* one clear and one spherical data set",
        r"\.(pvalue|statistic|null_distribution|zeta|zscore|standard_error|bandwidth|parts\.\w+|rests_on)",
        "more powerful: a data set keeps the verdict of its own first look",
    ),
    _since_d77d161(
        "isotropy / .* with a zero row", _SPHERICAL, "quicker: other draws for the reference"
    ),
    _since_d77d161(
        "torchsphere compare a.npy lost.npy .*",
        r"\.status",
        "corrected: a row that has become zero fails the gate",
        1,
    ),
    Accepted(
        "d77d161|100e0bf",
        "SphericalAsymmetry.test / all zero",
        r"\.exact",
        False,
        "corrected: the flag agrees with the warning that these rows were fitted",
    ),
    Accepted(
        "d77d161|100e0bf",
        "Trainer with monitor.* / collapsed",
        _WARNING,
        ".*all embeddings have collapsed to zero",
        "the same logged values, with a warning that a dead encoder reads as spherical",
    ),
    _since_d77d161(
        "collect / (T5|BART|Whisper|GPT-2|torch.nn) .*",
        _WARNING,
        "the same rows, with a warning where the meaning of a tuple's entry cannot be told",
        "in a batch that is a tuple",
    ),
    _since_d77d161(
        "collect / (T5|BART|Whisper) .* by (key|position|function) / .*",
        _WARNING,
        "the same rows, with a warning about the other stack, which the mask is not for",
        "collect left out|'decoder.*' is in the decoder",
    ),
]
