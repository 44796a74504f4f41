"""An explanation in words. A claim about a remedy is made only if `remedies` has tried it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from .._base.advice import ANY_SHAPE, Advice
from .._base.text import some

_GENTLY = (
    "But more spherical is not always better. If your task does well, leave the rows alone. If "
    "not, try one of these, which remove the offset too, and measure the task again:",
    "  ts.whitening(x, strength=0.25, basis='original')",
    "  ts.whitening(x, classes=labels, strength=0.5, basis='original'), if you know which rows "
    "belong together",
    "Then stop: one round is all that was seen to help, and real embeddings never become "
    "spherical.",
)


@dataclass
class Findings:
    """The sentences for one data set. Stored explanations may lack the later kinds of evidence."""

    evidence: Mapping[str, Tensor]
    offset_direction: Tensor
    first_axis: Tensor
    first_spread: float
    row_scores: Tensor
    _centering: bool = False  # whether that was advised
    _whitening: bool = False

    def lines(self) -> list[str]:
        offset, spread, finer = self.evidence["present"].tolist()
        lines = [*self._on_offset()] if offset else []
        lines += self._on_spread() if spread else []
        lines += self._on_coordinates(offset or spread)
        if finer and (self._centering or self._whitening):
            lines.append("There may be finer structure too. A cause above can pass for it.")
        elif finer and self._holds("not_linear", True):
            lines.append("There are clusters, corners or skew, which no linear map will remove.")
        elif finer:
            lines.append(
                "The test names the finer part, but a linear cause may be behind that too."
            )
        lines += _GENTLY if self._centering or self._whitening else ()
        if not lines:
            distinct = " of the distinct rows" * self._holds("duplicate")
            return [*self._on_rows(), f"No part{distinct} stands out from its noise."]
        pvalue = self._number("pvalue")
        if pvalue > 0.01 and not self._holds("fitted"):
            lines.append(f"The evidence is weak: p = {pvalue:.2g}.")
        top = self.row_scores.topk(min(5, len(self.row_scores))).indices.tolist()
        return [*self._on_rows(), *lines, f"Rows that contribute most (from 0): {some(top)}."]

    def _holds(self, name: str, otherwise: bool = False) -> bool:
        return bool(self.evidence[name].any()) if name in self.evidence else otherwise

    def _number(self, name: str) -> float:
        return float(self.evidence.get(name, 0))

    def _which(self, name: str) -> list[int]:
        return self.evidence[name].nonzero()[:, 0].tolist() if name in self.evidence else []

    def _on_rows(self) -> Iterator[str]:
        if zeros := self._which("zero"):
            yield f"{len(zeros):,} rows are zero (from 0: {some(zeros)}). The findings skip them."
        if copies := self._which("duplicate"):
            counted = "count" if self._holds("few_distinct") else "skip"
            yield (
                f"{len(copies):,} rows are duplicates of others (from 0: {some(copies)}). The "
                f"findings {counted} them. Remove them, unless the data are discrete or collapsed."
            )
        if long := self._which("long"):
            with_them, without = self._number("dimension"), self._number("dimension_without_long")
            both = f"{with_them:.1f} with them, and " * (with_them <= without)
            yield (
                f"{len(long):,} rows have very large norms (from 0: {some(long)}). "
                f"The effective dimension is {both}{without:.1f} "
                f"without{'' if both else ' them'}."
            )

    def _on_offset(self) -> Iterator[str]:
        lean = f"The rows lean toward {_in_words(self.offset_direction)}"
        before, after = self._number("zeta_before"), self._number("zeta_by_median")
        change = f"zeta from {before:.2g} to {max(after, 0):.2g}"
        if self._holds("median_is_better"):
            self._centering = True
            yield f"{lean}: subtract each coordinate's median, not its mean. That takes {change}."
        elif not self._holds("subtractable"):
            tried = f" Subtracting their median takes {change}." * ("zeta_before" in self.evidence)
            yield f"{lean}, but not through their mean. That is a skew.{tried}"
        elif self._holds("slight_offset"):
            yield f"{lean}, by no more than a mean from other rows would leave."
        else:
            self._centering = True
            yield f"{lean}: to remove that, center them."

    def _on_spread(self) -> Iterator[str]:
        ratio, d = self.first_spread, len(self.first_axis)
        if self._centering:
            cause = "An offset also causes this."
        elif self._holds("spread_from_long"):
            cause = "The longest rows cause this: the others are even."
        elif self._holds("even"):
            cause = "In their span the covariance is even already, so whitening will do no more."
        elif self._holds("slight_spread"):
            cause = "That is no more than a covariance from other rows would leave."
        elif self._holds("too_few_to_whiten"):
            self._whitening = True
            cause = "Whitening would need more rows than these, several times d."
        elif self._holds("whitening_evens", True):
            self._whitening = True
            fitted = ", if fitted without those outliers" * self._holds("long")
            cause = f"Whitening would even it out{fitted}."
        else:
            cause = Advice(
                "Their covariance would not even it out, as with heavy tails or clusters.{}",
                self._on_any_shape("whether any linear map would"),
            )
        rounded = float(f"{ratio:.2g}")
        yield Advice(
            f"They are {'stretched' if ratio > 1 else 'flattened'} along "
            f"{_in_words(self.first_axis)}, to {rounded:g} times the variance of an average "
            "direction. {}",
            cause,
        )
        if (span := int(self.evidence.get("span", d))) < d:
            yield Advice(
                f"They span only {span:,} of {d:,} dimensions.{{}}", self._on_any_shape("there")
            )

    def _on_any_shape(self, what: str) -> str:
        return "" if self._holds("refuses_elliptical") else Advice(" {} tests {}.", ANY_SHAPE, what)

    def _on_coordinates(self, explained: bool) -> Iterator[str]:
        if rogue := self._which("rogue"):
            yield f"Outsized coordinates, far larger than the others: {some(rogue, 10, 'x[{}]')}."
            if self._centering:
                yield "The offset counts toward those, so some may go with it."
        if dead := self._which("dead"):
            yield (
                "Dead coordinates, which hardly vary beside the others: "
                f"{some(dead, 10, 'x[{}]')}. Drop them, unless it is only their units that are "
                "small."
            )
        if self._holds("axes") and not explained and self._holds("axes_from_long"):
            yield "The axes stand out, but only through the longest rows."
        elif self._holds("axes") and not explained:
            yield "The axes stand out: coordinates are binary, saturated, sparse or skewed."


def _in_words(direction: Tensor) -> str:
    """A unit vector by its largest coordinates."""
    direction = direction.cpu()
    top = direction.abs().topk(min(3, len(direction))).indices.tolist()
    shown = [i for i in top if abs(direction[i]) >= 0.2 * abs(direction[top[0]])]
    more = " ..." if direction[shown].square().sum() < 0.9 else ""
    return " ".join(f"{float(direction[i]):+.2f} x[{i}]" for i in shown) + more
