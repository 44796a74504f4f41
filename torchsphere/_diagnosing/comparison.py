"""The result of `compare`, and its table."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy import special
from torch import Tensor

from .._base.checks import check_option, check_probability
from .._base.pickling import public
from .._base.text import printable
from .scores import SCORES, TITLES

COMPARED = dict(zip(("zeta", *SCORES), ("zeta", *TITLES), strict=True))
_NAME_WIDTH, _CELL_WIDTH = 14, 13  # for 80 columns


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`, for k sets of embeddings. Print it for a table.

    Attributes:
        names: the sets' names, in order.
        scores: `(k,)` tensors on the CPU for "zeta", "mean_cosine", "effective_dimension",
            "isoscore" and "rankme". The last two are for as many rows as the smallest set has.
        standard_errors: the same for their standard errors.
        spherical: the same for spherical rows with each set's size and norms.
        n: each set's number of rows, less any that were left out as zero.
        d: each set's dimension.
        n_groups: each set's number of groups, or `None` without `groups`.

    Examples:
        >>> x = torch.randn(300, 8)
        >>> comparison = ts.compare({"spherical": x, "shifted": x + 1})
        >>> comparison.scores["mean_cosine"].round(decimals=1).abs().tolist()
        [0.0, 0.5]
    """

    names: list[str]
    scores: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    spherical: dict[str, Tensor]
    n: list[int]
    d: list[int]
    n_groups: list[int] | None = field(default=None, kw_only=True)
    _deviations: dict[str, Tensor] = field(kw_only=True)
    _zero_rows: Sequence[tuple[int, int]] = field(default=(), kw_only=True)  # and all rows given
    _notes: tuple[str, ...] = field(default=(), kw_only=True)

    def difference(
        self, score: str, a: str, b: str, level: float = 0.95
    ) -> tuple[float, float, float]:
        """Estimate how much a score differs between two of the sets.

        It is paired if the two have equally many rows, or with `groups` the same labels. It can
        then be far narrower than either error.

        Args:
            score: a key of `scores`.
            a, b: the names of the two sets.
            level: the confidence level.

        Returns:
            The score of `a` minus that of `b`, and the two ends of its confidence interval.
        """
        check_option("score", score, COMPARED)
        for name in (a, b):
            if name not in self.names:
                raise ValueError(f"there is no sample {name!r}: use one of {self.names}")
        return self._contrast(score, self.names.index(a), self.names.index(b), level)

    def to_dict(self) -> dict[str, list[Any]]:
        """Plain columns with an entry for each set, for `pandas.DataFrame` or JSON."""
        columns: dict[str, list[Any]] = {"name": [*self.names], "n": [*self.n], "d": [*self.d]}
        for score in COMPARED:
            columns[score] = self.scores[score].tolist()
            columns[f"{score}_standard_error"] = self.standard_errors[score].tolist()
            columns[f"{score}_spherical"] = self.spherical[score].tolist()
        return columns

    def _contrast(
        self, score: str, i: int, j: int, level: float, factor: float = 1.0
    ) -> tuple[float, float, float]:
        """Sample i's score less `factor` times sample j's, with its interval."""
        values, deviations = self.scores[score], self._deviations[score]
        estimate = float(values[i] - factor * values[j])
        margin = self._quantile(level) * float((deviations[i] - factor * deviations[j]).norm())
        return estimate, estimate - margin, estimate + margin

    def _quantile(self, level: float) -> float:
        bundles = self._deviations["zeta"].shape[1]
        return float(special.stdtrit(bundles - 1, (1 + check_probability("level", level)) / 2))

    def _side(self, score: str, i: int) -> int:
        """1 or −1 if sample i is clearly above or below the first, and else 0."""
        estimate, low, high = self._contrast(score, i, 0, 0.95)
        rounding = abs(estimate) <= 1e-6 * max(1, abs(float(self.scores[score][0])))
        return 0 if rounding else (low > 0) - (high < 0)

    def _short_names(self) -> list[str]:
        """Long names lose their leading parts, or their middle if that would confuse two."""
        names = [printable(name) for name in self.names]

        def tail(name: str) -> str:
            while len(name) > _NAME_WIDTH and (rest := re.split("[./]", name, maxsplit=1)[1:]):
                if "." not in rest[0] and rest[0].isalpha() and len(rest[0]) < 8:  # an extension
                    break
                name = rest[0]
            return name

        tails = [*map(tail, names)]
        names = tails if len(set(tails)) == len(names) else names
        return [name if len(name) <= _NAME_WIDTH else f"{name[:5]}..{name[-7:]}" for name in names]

    def __repr__(self) -> str:
        def line(name: str, cells: list[str]) -> str:
            joined = "".join(f"{cell:>{_CELL_WIDTH}}" for cell in cells)
            return f"{name:<{_NAME_WIDTH}}{joined}".rstrip()

        def span(values: Sequence[float], form: str = ",", between: str = " to ") -> str:
            return between.join(dict.fromkeys(format(end(values), form) for end in (min, max)))

        titles = [f"{title} " for title in COMPARED.values()]
        groups = f" of {span(self.n_groups)} groups" if self.n_groups else ""
        lines = [
            f"Comparison of {span(self.n)} rows{groups} in {span(self.d)} dimensions, "
            "± a standard error",
            line("", [title.replace("effective dimension", "eff. dim.") for title in titles]),
        ]
        for d, run in itertools.groupby(enumerate(self._short_names()), lambda x: self.d[x[0]]):
            of_this_width = dict(run)
            lines += [
                line(name, [self._cell(s, i) for s in COMPARED])
                for i, name in of_this_width.items()
            ]
            iso, rank = (self.spherical[score][[*of_this_width]].tolist() for score in SCORES[2:])
            cells = ["0", "0", f"{d:,}", span(iso, ".2f", "-"), span(rank, ".0f", "-")]
            lines.append(line("if spherical", [f"{cell} " for cell in cells]))
        if len(self.names) > 1:
            lines.append("> and < mark what is clearly above or below the first row, at 95%.")
        summary = [textwrap.fill(self._summary(), 79)] if len(self.names) > 1 else []
        return "\n".join([*lines, *self._notes, *summary])

    def _summary(self) -> str:
        """What clearly changed between the first sample and the last one that differs from it."""
        first, names = printable(self.names[0]), [*map(printable, self.names)]
        for i in reversed(range(1, len(names))):
            changed = [score for score in COMPARED if self._side(score, i)]
            # The first two are the easiest to read, and IsoScore and RankMe repeat the second.
            if shown := [score for score in changed if score in SCORES[:2]] or changed[:1]:
                changes = ", and ".join(self._change(score, i) for score in shown)
                return f"From {first} to {names[i]}, {changes}. That does not say which is better."
        return f"No score is clearly above or below that of {first}."

    def _change(self, score: str, i: int) -> str:
        before, after = (float(self.scores[score][j]) for j in (0, i))
        digits = max(0, 1 - math.floor(math.log10(abs(after - before))))
        widths = ["", ""]
        if score in ("effective_dimension", "rankme") and self.d[i] != self.d[0]:
            widths = [f" of {self.d[j]:,}" for j in (0, i)]
        title = "the " * (score in SCORES[:2]) + COMPARED[score]
        return (
            f"{title} {'rose' if after > before else 'fell'} "
            f"from {before:z.{digits}f}{widths[0]} to {after:z.{digits}f}{widths[1]}"
        )

    def _cell(self, score: str, i: int) -> str:
        value, error = float(self.scores[score][i]), float(self.standard_errors[score][i])
        size = max(abs(value), error)
        digits = sum(size < below for below in (1000, 10, 1, 0.01))
        digits += digits == 3 and 0 < error < 5e-4
        cell = f"{value:z.{digits}f}±" + f"{error:.{digits}f}".removeprefix("0" * (digits > 1))
        return cell.replace("0.", ".", digits > 3) + " ><"[self._side(score, i)]
