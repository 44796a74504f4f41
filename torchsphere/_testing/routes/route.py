"""Which test will run, on how many rows, and what it costs."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._base.progress import Advance, ignore
from ..._data.rows import Rows
from ..._kernels.parts import Part, default_parts
from ..inputs import Inputs
from ..options import Options
from ..pvalue import Outcome, Ranking
from . import cost

LOOK_BLOCK = 512


class Size(NamedTuple):
    """All that a route knows of the data: `sets` data sets of `n` rows in `d` dimensions.

    If the rows come in groups, `groups` is how many of those get tested.
    """

    sets: int
    n: int
    d: int
    accelerated: bool = False
    groups: int | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Size":
        return cls(rows.m, rows.n, rows.d, rows.device.type != "cpu")

    @property
    def speed(self) -> int:
        return cost.ACCELERATION if self.accelerated else 1


class Method(ABC):
    """One way to draw resamples.

    Attributes:
        name: what a result calls it.
        allows_for_fit: whether it is nearly exact about an estimated center. All are exact about a
            known one.
    """

    name: str
    allows_for_fit = False

    @abstractmethod
    def test(self, inputs: Inputs, route: "Route", advance: Advance) -> Outcome: ...

    def ranking(self, inputs: Inputs, route: "Route") -> Ranking:
        """`test`, for a caller who does not need ζ̂."""
        return self.test(inputs, route, ignore).ranking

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
        sharp: whether the statistic has the weighted parts, and the degrees 3 and 4.
    """

    options: Options
    size: Size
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
    sharp: bool = False

    @functools.cached_property
    def parts(self) -> tuple[Part, ...]:
        """The parts that apply: not those that are fitted away, or that twins cannot change.

        Differences are symmetric about the origin, so they have no odd degrees.
        """
        options = self.options
        void = {
            "offset": options.estimates_center,
            "spread": options.symmetry.negates or options.elliptical,
            "axes": options.elliptical,
        }
        parts = self._default_parts[0] if self.omnibus else ()
        parts = tuple(part for part in parts if not void.get(part.name))
        return tuple(part for part in parts if not (options.differences and part.degree % 2))

    @property
    def bandwidth_parts(self) -> tuple[Part, ...]:
        return self._default_parts[1:] * len(self.options.bandwidth)

    @property
    def _default_parts(self) -> tuple[tuple[Part, ...], Part]:
        dependent = max(0, 1 - (self.size.groups or self.n) / self.n)
        return default_parts(self.size.d, self.sharp, round(dependent, 1))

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
        if self.size.groups:
            rows += f" in {self.size.groups:,} {'pairs of ' * self.options.differences}groups"
        if self.block < self.n:
            return f"{rows} in random blocks of {self.block:,}"
        return f"all pairs of {rows}"

    def for_sets(self, which: slice) -> "Route":
        """The route for some of the data sets of a flat batch."""
        if self.size.sets == 1:
            return self
        estimate = self.estimate and self.estimate.for_sets(which)
        return replace(self, options=self.options.for_sets(which), estimate=estimate)
