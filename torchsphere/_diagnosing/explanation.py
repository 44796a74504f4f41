"""The result of `explain`, and its reading in words."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._base.advice import Advice
from .._base.pickling import public
from .._data.sequences import DISTORTED, DISTORTED_WITHOUT_GROUPS
from .._testing.results.result import SymmetryResult
from .findings import Findings
from .remedies import CLEAR

_OF_ROWS = ("zero", "duplicate", "long")  # the evidence that has a flag for each row
RESCALED = ("elliptical", "gaussian")  # tests whose bandwidths are not in the units of the rows
PART_TITLES = ("offset of the mean", "unequal spread", "finer structure")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`, for data sets of shape `(...)`. Print it for a reading in words.

    Attributes:
        zeta: `(...)`. The analytic estimate, which is the sum of the parts.
        parts: `(..., 3)`. Its shares from an offset of the mean, from unequal variances,
            and from finer structure such as clusters.
        noise: `(..., 3)`. The standard deviation that each part has if it is really zero.
        offset_direction: `(..., d)`. The unit vector toward which the rows lean.
        axes: `(..., min(n, d), d)`. Unit vectors, the most distorted first.
        axis_spread: `(..., min(n, d))`. The second moment of the rows' directions along each
            axis, scaled to be 1 for a spherical distribution.
        row_scores: `(..., n)`. How much each row contributes. Their mean is `zeta`. With
            `center="differences"` the two rows of a pair share a score, and a row left over has
            the mean.
        bandwidth: `(...)`. σ.

    Examples:
        >>> explanation = ts.explain(torch.randn(500, 4) + torch.tensor([0.0, 1.0, 0.0, 0.0]))
        >>> int(explanation.parts.argmax()), int(explanation.offset_direction.argmax())
        (0, 1)
    """

    zeta: Tensor
    parts: Tensor
    noise: Tensor
    offset_direction: Tensor
    axes: Tensor
    axis_spread: Tensor
    row_scores: Tensor
    bandwidth: Tensor
    _evidence: dict[str, Tensor] = field(kw_only=True)
    _in_sequence: bool = field(default=False, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_evidence" not in state:  # format 1 had only the z-scores to go by
            present, none = self.zscores > CLEAR, torch.zeros_like(self.offset_direction).bool()
            present[..., 0] &= not vars(self).pop("_of_differences")
            evidence = {"present": present, "fitted": self.zscores < -CLEAR, "rogue": none}
            vars(self)["_evidence"] = evidence | {"dead": none, "subtractable": present[..., 0]}

    @property
    def zscores(self) -> Tensor:
        """Each part over its noise, `(..., 3)`."""
        return torch.where(self.noise > 0, self.parts / self.noise, 0)

    @property
    def rogue(self) -> Tensor:
        """`(..., d)`. Whether a coordinate has several times the mean square of a typical one."""
        return self._evidence["rogue"]

    @property
    def dead(self) -> Tensor:
        """`(..., d)`. Whether a coordinate has under a thousandth of a typical one's variance."""
        return self._evidence["dead"]

    @property
    def _present(self) -> Tensor:
        return self._evidence["present"]

    def __repr__(self) -> str:
        return str(self._in_words())

    def _in_words(self) -> str:
        refused = "refuses_groups" in self._evidence and self._evidence["refuses_groups"].any()
        on_sequences = DISTORTED_WITHOUT_GROUPS if refused else DISTORTED
        if self.zeta.ndim:
            counts = self._present.reshape(-1, 3).sum(0).tolist()
            tallies = [f"{t} in {count:,}" for t, count in zip(PART_TITLES, counts, strict=True)]
            return (
                f"Explanations of {self.zeta.numel():,} data sets: "
                + ", ".join(tallies)
                + f"\n  {on_sequences}" * self._in_sequence
            )
        lines = [
            f"Where the asymmetry lies: zeta = {float(self.zeta):.3e} "
            f"at bandwidth {float(self.bandwidth):.4g}"
        ]
        for i, title in enumerate(PART_TITLES):
            part, noise = float(self.parts[i]), float(self.noise[i])
            lines.append(f"{title:<19}{part:11.3e} (noise {noise:.1e})  {self._reading(i)}")
        return Advice.joined(
            "\n  ", [*lines, *self._findings(), *[on_sequences] * self._in_sequence]
        )

    def _reading(self, i: int) -> str:
        if not self._present[i] and self._evidence["fitted"][i]:
            return "fitted away"
        copied = "duplicate" in self._evidence and self._evidence["duplicate"].any()
        if not self._present[i] and copied and self.zscores[i] > CLEAR:
            return "from the duplicates"
        if not self._present[i]:  # as when short and long rows lean in opposite directions
            return "not named by the test" if self.zscores[i] > CLEAR else "may be chance"
        if self.parts[i] <= 0:  # the test has other kernels, and narrower ones
            return "named by the test, but not seen at this bandwidth"
        # Shares mean something only among parts that are not held below zero.
        if self.zscores.min() < -CLEAR or self.zeta <= 0 or self.zscores[i] < 2:
            return "stands out"
        return f"{float(self.parts[i] / self.parts.clamp(min=0).sum()):.0%} of it"

    def _findings(self) -> list[str]:
        first = (self.axes[0], float(self.axis_spread[0]))
        return Findings(self._evidence, self.offset_direction, *first, self.row_scores).lines()

    def _among(self, index: Tensor, n: int) -> "Explanation":
        """With its rows at the places `index` `(m, count)` among `n`. The others score the mean."""

        def placed(values: Tensor, others: Tensor) -> Tensor:
            whole = others[..., None].expand(*self.zeta.shape, n)
            return whole.scatter(-1, index.reshape(values.shape), values)

        none = torch.zeros_like(self.zeta, dtype=torch.bool)
        flags = {k: placed(v, none) for k, v in self._evidence.items() if k in _OF_ROWS}
        scores = placed(self.row_scores, self.zeta)
        return replace(self, row_scores=scores, _evidence=self._evidence | flags)


def first_bandwidth(result: SymmetryResult) -> Tensor | str:
    """The σ to explain a result at."""
    return "median" if result.symmetry in RESCALED else result.bandwidth[0]
