"""What a test returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ..._base.advice import Advice, Code
from ..._base.checks import check_probability
from ..._base.doubts import Doubt
from ..._base.pickling import public
from ..._data.sequences import IN_SEQUENCE
from ..._kernels.parts import RADII, meanings

_NEAR_CEILING = 0.85
ABOUT_ESTIMATE = {
    False: "The center was estimated, so the false-positive rate is not guaranteed.",
    True: "The center was estimated and the test allows for that: the p-value is nearly exact.",
}
# Each in a line of text, and on a bar. ζ is of all parts together, so it is on no bar.
_SIZES = {
    "offset": ("mean cosine {:z.3f}", "cosine\n{:z.3f}"),
    "spread": ("the directions fill {:.3g} of {:,} dimensions", "directions fill\n{:.3g} of {:,}"),
    "axes": ("one coordinate has {:.3g} times the mean square", "largest\n{:.3g}×"),
    "finer": ("zeta {:.3g}, with all the causes above", ""),
}


@public()
@dataclass(frozen=True, repr=False, eq=False)
class SymmetryResult:
    """The result of a test, for data sets of shape `(...)` and k bandwidths.

    Attributes:
        pvalue: `(...)`. Reject symmetry if it is at most your false-positive rate α. It is float64
            where the device has that, so that 50/1000 compares equal to 0.05.
        statistic: `(...)`. A soft maximum of all z-scores, or for `statistic="zeta"` at one
            bandwidth, ζ̂.
        null_distribution: `(..., B)`. The statistic of each resample, NaN after an early stop.
        n_resamples: `(...)`. How many resamples the p-value rests on.
        zeta: `(..., k)`. The unbiased estimate of ζ, which can be negative. After a fit, the
            omnibus statistic corrects it for that, and `statistic="zeta"` does not.
        zscore: `(..., k)`. ζ̂ over its null standard deviation. Under symmetry it is not normal.
        standard_error: `(..., k)`. The standard error of ζ̂, for an asymmetric distribution.
        bandwidth: `(..., k)`. σ.
        n: the number of rows given.
        d: their dimension.
        method: "swap" or "rotation".
        symmetry: the name of the null hypothesis.
        exact: whether the false-positive rate is guaranteed. It is not with an estimated center,
            or after any warning that says so. The printed result gives the reason.
        parts: the omnibus statistic's z-scores `(...)`, by name: "offset", "spread", "axes" and
            "finer", less those that do not apply, and in `gaussian_test` "radii". They level off
            near 18 up to d = 256 and near 12 beyond, or at other values with groups or a fit. Empty
            for "zeta".
        n_tested: the rows that the p-value rests on: `n`, unless zero rows were left out, a
            sample was taken to bound the time, or groups of unequal size were subtracted.
        fitted_std: `(...)`, from `gaussian_test`: the root of the mean squared coordinate.
        radial_variation: `(...)`, from `gaussian_test`: how much the squared norms vary, as a
            multiple of a Gaussian's. It is 0 for a shell, and above 1 for heavy tails.
        first_look: whether a cheap first test was enough for every data set.
        rests_on: in words, the rows and pairs that the p-value rests on.
        n_groups: the number of groups, or `None` without `groups`.
        rank: the dimensions tested: `d`, or for elliptical symmetry those that the rows span.

    Examples:
        >>> result = ts.symmetry_test(torch.randn(300, 4) + 1, generator=0)
        >>> float(result.pvalue), bool(result.causes()["offset"])
        (0.001, True)
    """

    pvalue: Tensor
    statistic: Tensor
    null_distribution: Tensor
    n_resamples: Tensor
    zeta: Tensor
    zscore: Tensor
    standard_error: Tensor
    bandwidth: Tensor
    n: int
    d: int
    method: str
    symmetry: str
    exact: bool
    _exhaustive: bool = False
    parts: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    n_tested: int = field(default=0, kw_only=True)
    rank: int = field(default=0, kw_only=True)
    first_look: bool = field(default=False, kw_only=True)
    rests_on: str = field(default="", kw_only=True)
    fitted_std: Tensor | None = field(default=None, kw_only=True)
    radial_variation: Tensor | None = field(default=None, kw_only=True)
    n_groups: int | None = field(default=None, kw_only=True)
    _added_steps: Tensor | None = field(default=None, kw_only=True)
    _hypothesis: str = field(default="", kw_only=True)
    _ceiling: float = field(default=math.inf, kw_only=True)
    _sizes: dict[str, Tensor] | None = field(default=None, kw_only=True)
    _zeros: int = field(default=0, kw_only=True)
    _caveat: str = field(default="", kw_only=True)
    _caveat_as_flags: str = field(default="", kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        caveat = "" if state["exact"] else ABOUT_ESTIMATE[False]
        added = {"parts": {}, "n_tested": state["n"], "rank": state["d"], "_caveat": caveat}
        added["_added_steps"] = state.pop("_charged", None)
        in_sequence = state.pop("_in_sequence", None) and (state["pvalue"] <= 0.05).any()
        vars(self).update(added | state)
        if in_sequence:
            vars(self).update(vars(self._with([Doubt(IN_SEQUENCE, exact=True)])))

    def _with(self, doubts: Iterable[Doubt]) -> "SymmetryResult":
        """The result that prints these, the gravest last."""
        own = [Doubt(self._caveat, self.exact)] * bool(self._caveat)
        doubts = sorted(dict.fromkeys([*own, *doubts]), key=lambda doubt: not doubt.exact)
        if not doubts:
            return self
        text, exact = Advice.joined("\n  ", (x.note for x in doubts)), doubts[-1].exact
        return replace(self, exact=exact, _caveat=str(text), _caveat_as_flags=text.flags)

    def causes(self, alpha: float = 0.05) -> dict[str, Tensor]:
        """For each part, `(...)`, whether it stands out: its z-score alone would reject.

        For a symmetric distribution, the probability that any part stands out is at most `alpha`.
        """
        critical = self.critical_value(alpha)
        return {name: (z > critical) & (self.pvalue <= alpha) for name, z in self.parts.items()}

    def critical_value(self, alpha: float = 0.05) -> Tensor:
        """The paper's c₁₋α, `(...)`: the value that the statistic must exceed to reject.

        It is the 1 − α quantile of the resamples, with the observed statistic counted once.
        """
        check_probability("alpha", alpha)
        values, count = self.null_distribution, self.n_resamples
        if not self._exhaustive:
            values, count = torch.cat([values, self.statistic[..., None]], -1), count + 1
        above = (count.to(self.pvalue.dtype) * alpha + 1e-9).floor().long()
        if self._added_steps is not None:  # for a first look
            above = (above - self._added_steps).clamp(min=0)
        index = (count - 1 - above).clamp(min=0)
        return values.sort().values.gather(-1, index[..., None])[..., 0]

    def confidence_interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends `(..., k)` of a normal interval for ζ at each bandwidth (Theorem 2.4).

        It holds for an asymmetric distribution and large n, when the z-score is well above zero.
        Near symmetry ζ̂ is not normal and the interval is too wide: decide with the p-value.
        """
        quantile = NormalDist().inv_cdf((1 + check_probability("level", level)) / 2)
        return (
            self.zeta - quantile * self.standard_error,
            self.zeta + quantile * self.standard_error,
        )

    def __repr__(self) -> str:
        return str(self._in_words())

    def _in_words(self) -> Advice:
        hypothesis = self._hypothesis or f"{self.symmetry.capitalize()} symmetry"
        title = f"{hypothesis}, {self.method} test: {self.n:,} rows in {self.d:,} dimensions"
        title += f", from {self.n_groups:,} groups" if self.n_groups else ""
        lines: list[object] = [
            *(self._describe_batch() if self.pvalue.ndim else self._describe_one())
        ]
        if self.first_look:
            lines.append(f"A first look was enough: {self.rests_on}.")
        elif self._added_steps is not None:
            for_all = " for all" * bool(self.pvalue.ndim)
            lines.append(f"A first look was not enough{for_all}, so this rests on {self.rests_on}.")
        elif self.n_groups and self.n_tested < self.n - self._zeros:
            lines.append(f"Only {self.n_tested:,} rows had a partner to be subtracted from.")
        elif 0 < self.n_tested < self.n - self._zeros:
            lines.append(f"To bound the time, {self.n_tested:,} random rows were tested.")
        if self._zeros:
            lines.append(f"{self._zeros:,} rows were left out, since zero rows would distort it.")
        if 0 < self.rank < self.d:
            lines.append(f"The rows span {self.rank:,} dimensions, and were tested in that span.")
        if self._caveat:
            lines.append(Code(self._caveat, self._caveat_as_flags or self._caveat))
        return Advice.joined("\n  ", [title, *lines])

    def _describe_batch(self) -> list[str]:
        p = self.pvalue
        counts = [f"{name} in {int(clear.sum()):,}" for name, clear in self.causes().items()]
        return [
            f"{p.numel():,} data sets, of shape {tuple(p.shape)}",
            f"p-values from {float(p.min()):.3g} to {float(p.max()):.3g}; "
            f"{int((p <= 0.05).sum()):,} at or below 0.05",
            *([f"standing out at 0.05: {', '.join(counts)}"] if counts else []),
        ]

    def _at_ceiling(self) -> list[str]:
        """The parts of one data set whose z-scores can hardly grow."""
        return self._least_pvalue_and_ceiling()[1]

    def _least_pvalue_and_ceiling(self) -> tuple[float, list[str]]:
        """With `_at_ceiling`, from one read of the device."""
        if self.pvalue.ndim:
            return float(self.pvalue.min()), []
        pvalue, *zscores = torch.stack([self.pvalue, *self.parts.values()]).tolist()
        parts, high = zip(self.parts, zscores, strict=True), _NEAR_CEILING * self._ceiling
        return pvalue, [name for name, z in parts if name != RADII and z >= high]

    def _meaning(self, part: str, briefly: bool = False) -> str:
        """What it is that stands out: its size where the z-scores no longer tell."""
        if self.fitted_std is not None and self.radial_variation is not None and part == RADII:
            sigma, times = float(self.fitted_std), float(self.radial_variation)
            usual = abs(times - 1) < 3 * math.sqrt((0.5 + 3 / self.d) / (self.n_groups or self.n))
            how = "about as they should" if usual else "too much" if times > 1 else "too little"
            lengths = f", and the norms vary {how} ({times:.2f}×)"
            return f"σ\n{sigma:.3g}" if briefly else f"fitted σ is {sigma:.4g}{lengths}"
        if not (self._sizes and self._at_ceiling() and part in _SIZES):
            return "" if briefly else meanings()[part]
        return _SIZES[part][briefly].format(float(self._sizes.get(part, self.zeta[0])), self.d)

    def _describe_parts(self) -> list[str]:
        if not self.parts:
            return []
        causes, lines = self.causes(), [f"{'part':>10} {'z-score':>11}"]
        for name, zscore in self.parts.items():
            level = ", at its ceiling" * (name in self._at_ceiling())
            reading = f"  stands out{level}: {self._meaning(name)}" if causes[name] else ""
            lines.append(f"{name:>10} {float(zscore):11.2f}{reading}")
        if self._at_ceiling():
            lines.append(
                f"These z-scores saturate near {self._ceiling:.0f}, so tell models apart by the "
                "sizes, or with compare."
            )
        if self.pvalue <= 0.05 and not any(causes.values()):
            lines.append("No part stands out alone, but together they do.")
        return lines

    def _describe_one(self) -> list[str]:
        count = int(self.n_resamples)
        source = f"all {count:,} swaps" if self._exhaustive else f"{count:,} resamples"
        if self.pvalue > 0.05 and count < len(self.null_distribution):
            source += ", which were enough to tell"
        table = torch.stack([self.bandwidth, self.zeta, self.standard_error, self.zscore], -1)
        return [
            f"p-value {float(self.pvalue):.3g}, from {source}",
            *self._describe_parts(),
            f"{'bandwidth':>10} {'zeta':>11} {'std. error':>11} {'z-score':>9}",
            *(f"{s:10.4g} {zeta:11.3e} {e:11.1e} {z:9.2f}" for s, zeta, e, z in table.tolist()),
            *["zeta leaves the norms out: only the part radii sees their scale and distribution."]
            * (RADII in self.parts),
        ]
