"""The result of `explain`, and its reading in words."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..base.pickling import public
from ..inference.result import SymmetryResult
from .evidence import CLEAR

_CENTER, _WHITEN = "center them", "Whitening"
PART_TITLES = ("offset of the mean", "unequal spread", "finer structure")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`, for data sets of shape `(...)`. Print it for a reading in words.

    Attributes:
        zeta: `(...)`. The analytic estimate, which is the sum of the parts.
        parts: `(..., 3)`. Its shares from an offset of the mean, from unequal spread along axes,
            and from finer structure such as clusters.
        noise: `(..., 3)`. The standard deviation that each part has if it is really zero.
        offset_direction: `(..., d)`. The unit vector toward which the rows lean.
        axes: `(..., min(n, d), d)`. Unit vectors, the most distorted first.
        axis_spread: `(..., min(n, d))`. How much the rows' directions spread along each axis,
            as a second moment that is 1 for a spherical law.
        row_scores: `(..., n)`. How much each row contributes. Their mean is `zeta`. With
            `center="differences"` the two rows of a pair share a score, and a row left over has
            the mean.
        bandwidth: `(...)`. σ.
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
        """`(..., d)`. Whether a coordinate has several times the share of a typical one."""
        return self._evidence["rogue"]

    @property
    def dead(self) -> Tensor:
        """`(..., d)`. Whether a coordinate has under a thousandth of a typical one's variance."""
        return self._evidence["dead"]

    @property
    def _present(self) -> Tensor:
        return self._evidence["present"]

    def __repr__(self) -> str:
        if self.zeta.ndim:
            counts = self._present.reshape(-1, 3).sum(0).tolist()
            found = [f"{t} in {count:,}" for t, count in zip(PART_TITLES, counts, strict=True)]
            return f"Explanations of {self.zeta.numel():,} data sets: " + ", ".join(found)
        lines = [
            f"Where the asymmetry lies: zeta = {float(self.zeta):.3e} "
            f"at bandwidth {float(self.bandwidth):.4g}"
        ]
        for i, title in enumerate(PART_TITLES):
            part, noise = float(self.parts[i]), float(self.noise[i])
            lines.append(f"{title:<19}{part:11.3e} (noise {noise:.1e})  {self._reading(i)}")
        return "\n  ".join([*lines, *self._findings()])

    def _reading(self, i: int) -> str:
        if not self._present[i] and self._evidence["fitted"][i]:
            return "fitted away"
        if not self._present[i]:  # as when short and long rows lean in opposite directions
            return "not named by the test" if self.zscores[i] > CLEAR else "may be chance"
        # Shares mean something only among parts that are not held below zero.
        if self.zscores.min() < -CLEAR or self.zeta <= 0 or self.zscores[i] < 2:
            return "stands out"
        return f"{float(self.parts[i] / self.parts.clamp(min=0).sum()):.0%} of it"

    def _holds(self, name: str) -> bool:
        return bool(self._evidence.get(name, False))

    def _findings(self) -> list[str]:
        offset, spread, finer = self._present.tolist()
        lines = [*self._on_offset()] if offset else []
        lines += self._on_spread(offset) if spread else []
        lines += self._on_coordinates(offset or spread)
        if finer and any(word in line for line in lines for word in (_CENTER, _WHITEN)):
            lines.append("There may be finer structure too. Mend the above, then look again.")
        elif finer:
            lines.append("There are clusters, corners or skew, which no linear map will remove.")
        if not lines:
            return ["No part stands out from its noise."]
        pvalue = float(self._evidence.get("pvalue", 0))
        if pvalue > 0.01 and not self._evidence["fitted"].any():
            lines.append(f"The evidence is weak: p = {pvalue:.2g}.")
        top = self.row_scores.topk(min(5, len(self.row_scores))).indices.tolist()
        return [*lines, f"Rows that contribute most (from 0): {', '.join(map(str, top))}."]

    def _on_offset(self) -> Iterator[str]:
        lean = f"The rows lean toward {_in_words(self.offset_direction)}"
        if not self._holds("subtractable"):
            yield f"{lean}, but not through their mean. That is a skew, which no shift will remove."
        elif self._holds("slight_offset"):
            yield f"{lean}, by no more than a mean from other rows would leave."
        else:
            yield f"{lean}: {_CENTER}."

    def _on_spread(self, offset: bool) -> Iterator[str]:
        ratio, d = float(self.axis_spread[0]), len(self.offset_direction)
        if offset and self._holds("subtractable") and not self._holds("slight_offset"):
            cause = "An offset also causes this."
        elif self._holds("even"):
            cause = "In their span the covariance is even already, so no linear map will do more."
        elif self._holds("slight_spread"):
            cause = "That is no more than a covariance from other rows would leave."
        else:
            cause = f"{_WHITEN} would even it out: see ts.whitening."
        yield (
            f"They are {'stretched' if ratio > 1 else 'flattened'} along "
            f"{_in_words(self.axes[0])}, to {ratio:.2g} times a fair share. {cause}"
        )
        if (span := int(self._evidence.get("span", d))) < d:
            yield f"They span only {span:,} of {d:,} dimensions. symmetry='elliptical' tests there."

    def _on_coordinates(self, explained: bool) -> Iterator[str]:
        if self.rogue.any():
            yield f"Rogue coordinates, far larger than the others: {_listed(self.rogue)}."
        if self.dead.any():
            yield (
                f"Dead coordinates, which hardly vary beside the others: {_listed(self.dead)}. "
                "Drop them, unless it is only their units that are small."
            )
        if self._holds("axes") and not explained:
            yield "The axes stand out: coordinates are binary, saturated, sparse or skewed."


def _listed(chosen: Tensor, most: int = 10) -> str:
    index = chosen.nonzero()[:, 0].tolist()
    more = f" and {len(index) - most:,} more" if len(index) > most else ""
    return ", ".join(f"x[{i}]" for i in index[:most]) + more


def _in_words(direction: Tensor) -> str:
    """A unit vector by its largest coordinates."""
    direction = direction.cpu()
    top = direction.abs().topk(min(3, len(direction))).indices.tolist()
    shown = [i for i in top if abs(direction[i]) >= 0.2 * abs(direction[top[0]])]
    more = " ..." if direction[shown].square().sum() < 0.9 else ""
    return " ".join(f"{float(direction[i]):+.2f} x[{i}]" for i in shown) + more


def first_bandwidth(result: SymmetryResult) -> Tensor | str:
    """The σ to explain a result at. That of an elliptical test is in the whitened rows' units."""
    return "median" if result.symmetry == "elliptical" else result.bandwidth[0]
