"""Which test will run, on how many rows, and what it costs."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._base import slowness
from ..._base.progress import Advance, ignore
from ..._data.rows import Rows
from ..._kernels.parts import Circumstance, Omnibus, Part, PartSources, parts_of
from ..inputs import Inputs
from ..options import Options
from ..pvalue import Outcome, Significance
from ..units.rows import Units
from . import cost, thresholds


class Workload(NamedTuple):
    """All that a route knows of the data: `sets` data sets of `n` rows in `d` dimensions."""

    sets: int
    n: int
    d: int
    accelerated: bool = False

    @classmethod
    def of(cls, rows: Rows) -> "Workload":
        return cls(rows.m, rows.n, rows.d, rows.device.type != "cpu")

    @property
    def speed(self) -> int:
        return slowness.ACCELERATION if self.accelerated else 1


class Method(ABC):
    """One way to draw resamples.

    Attributes:
        name: what a result calls it.
        allows_for_fit: whether it is nearly exact about an estimated center. All are exact about a
            known one.
        takes_blocks: whether it works with `block_size`.
    """

    name: str
    allows_for_fit, takes_blocks = False, True

    @abstractmethod
    def test(self, inputs: Inputs, route: "Route", advance: Advance) -> Outcome: ...

    def significance(self, inputs: Inputs, route: "Route") -> Significance:
        """`test`, for a caller who does not need ζ̂."""
        return self.test(inputs, route, ignore).significance

    @abstractmethod
    def flops(self, route: "Route") -> float:
        """For one data set, if it does not stop early."""

    @abstractmethod
    def numbers_held(self, route: "Route", rows: Rows) -> int:
        """About how many numbers it holds at once for one data set."""

    @abstractmethod
    def ceiling(self, route: "Route") -> float:
        """The z-score of a part whose cause is overwhelming."""

    def shortcuts(self, route: "Route") -> list[str]:
        """What a user can do to make it quicker."""
        return ["ask for fewer resamples"]

    def signs(self, route: "Route") -> int:
        """The omnibus statistic's swap signs, or 0 if it has none."""
        return 0


@dataclass(frozen=True)
class Route:
    """What the engine will do for `options`.

    Attributes:
        omnibus: whether the statistic is that, or else ζ̂.
        n: the observations that the p-value rests on.
        block: how many of them are compared with each other.
        stop_after: the number of resamples that reach the statistic, at which to stop.
        projection: if given, the rows are projected on this many random directions.
        estimate: what gives ζ̂, if the method itself does not.
        first_look: a cheap test to try first.
        is_look: whether this is one.
        statistic: which parts of the table the omnibus statistic has.
    """

    options: Options
    size: Workload
    units: Units
    method: Method
    omnibus: bool
    n: int
    block: int
    n_resamples: int
    stop_after: int | None = None
    projection: int | None = None
    estimate: "Route | None" = None
    first_look: "Route | None" = None
    is_look: bool = False
    statistic: Omnibus = Omnibus.PLAIN

    @functools.cached_property
    def n_units(self) -> int:
        """How many independent units the observations form."""
        return self.units.among(self.n, self.options)

    @functools.cached_property
    def _all_parts(self) -> tuple[Part, ...]:
        options, given = self.options, Circumstance.NONE
        for circumstance, holds in (
            (Circumstance.FITTED_CENTER, options.estimates_center),
            (Circumstance.FITTED_SHAPE, options.elliptical),
            (Circumstance.NEGATED, options.symmetry.negates),
            (Circumstance.DIFFERENCES, options.differences),
        ):
            given = given | circumstance if holds else given
        dependent = round(max(0, 1 - self.n_units / self.n), 1)
        return parts_of(self.statistic, self.size.d, dependent, given)

    @property
    def weighs_norms(self) -> bool:
        return self.statistic in (Omnibus.WIDE, Omnibus.WEIGHTED)

    @functools.cached_property
    def parts(self) -> tuple[Part, ...]:
        """Those that apply, besides the `bandwidth_parts`."""
        return tuple(x for x in self._all_parts if self.omnibus and x.kernel != "bandwidths")

    @property
    def bandwidth_parts(self) -> tuple[Part, ...]:
        each = tuple(part for part in self._all_parts if part.kernel == "bandwidths")
        return each * len(self.options.bandwidth)

    def sources(self, d: int) -> PartSources:
        """Each degree comes from features or from the tiles, whichever costs less.

        In blocks, the offset and the spread keep their features, which still cover all pairs.
        """
        n = 2048 if self.options.compile else self.n  # so that one graph serves every n
        by_tiles = cost.band(n, n if self.block == self.n else self.block)

        def takes_features(part: Part) -> bool:
            if not (part.has_features and part.degree):
                return part.has_features
            size, all_pairs = part.features.size(d), part.degree <= 2 and self.block < self.n
            fit = size <= max(d, thresholds.MOST_FEATURES)
            return fit and (all_pairs or cost.features(n, size) <= by_tiles)

        sources = PartSources(self.bandwidth_parts, [], {})
        for part in self.parts:
            if takes_features(part):
                sources.featured.setdefault(part.features, []).append(part)
            else:
                sources.tiled.append(part)
        return sources

    @property
    def pool(self) -> int:
        """How many directions a rotation test takes its resamples from, or 0 for fresh ones."""
        size, n, d = thresholds.POOL_TIMES * self.n, self.n, self.size.d
        fresh = self.n_resamples * cost.rotation(n, n, d, 0, True)
        fits = self.block == n and size <= thresholds.POOL_MOST and d >= thresholds.POOL_DIMENSIONS
        return size if fits and self.omnibus and 2 * cost.pool(size, d) < fresh else 0

    @property
    def flops(self) -> float:
        """For one data set. A first look comes on top."""
        return self.method.flops(self)

    @property
    def n_tested(self) -> int:
        """The rows that the p-value rests on."""
        all_of_them = self.n == self.options.tested(self.size.n)
        return self.size.n if all_of_them else self.n * (1 + self.options.differences)

    def __str__(self) -> str:
        rows = f"{self.n_tested:,} {'random ' * (self.n_tested < self.size.n)}rows"
        if self.projection:
            return f"{rows}, projected on {self.projection} random directions"
        rows += self.units.in_words(self.options)
        if self.block < self.n:
            return f"{rows} in random blocks of {self.block:,}"
        return f"all pairs of {rows}"

    def for_sets(self, which: slice) -> "Route":
        """The route for some of the data sets of a flat batch."""
        if self.size.sets == 1:
            return self
        estimate = self.estimate and self.estimate.for_sets(which)
        return replace(self, options=self.options.for_sets(which), estimate=estimate)
