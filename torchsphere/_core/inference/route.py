"""Which test will run, on how many rows, and what it costs. Nothing here touches the data."""

import bisect
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from ..data.rows import Rows
from ..kernel.harmonics import PARTS
from ..kernel.symmetries import SYMMETRIES
from . import cost
from .options import Options

Method = Literal["swap", "rotation", "refit", "symmetrise"]

REFIT_BUDGET = 30 * cost.SECOND  # for a call, with the usual number of resamples
_USUAL_RESAMPLES, _FEWEST_RESAMPLES = 999, 199
_FEWEST_REFITTED = 256
_VERDICT_AT, _FEWEST_HITS = 0.05, 10  # for stopping early
ROWS_FOR_SKEW = 512

SLOW = 1.5 * cost.SECOND  # a test that takes longer gets a first look,
LOOK_SAVES = 4  # if that is so many times quicker
LOOK_BLOCK = 512
LOOK_ROWS = {"center": 96, "shape": 400}  # at least, and more if they fit in the next
LOOK_BUDGET = 0.3 * cost.SECOND
LOOK_DIMENSIONS = 48  # for a shape
_LOOK_SIGNS = 64  # fewer could not reach the floor

_POOL_TIMES, _POOL_MOST = 16, 4096
_POOL_DIMENSIONS = 512  # with fewer, fresh directions are cheap enough


class Size(NamedTuple):
    """All that a route knows of the data: `sets` data sets of `n` rows in `d` dimensions."""

    sets: int
    n: int
    d: int
    accelerated: bool = False

    @classmethod
    def of(cls, rows: Rows) -> "Size":
        return cls(rows.m, rows.n, rows.d, rows.device.type != "cpu")

    @property
    def speed(self) -> int:
        return cost.ACCELERATION if self.accelerated else 1


@dataclass(frozen=True)
class Route:
    """What the engine will do for `options`.

    Attributes:
        method: "swap" or "rotation"; "refit", which is a rotation test that repeats a fit; or
            "symmetrise", a swap test about an estimated center, with refits for the skew alone.
        omnibus: whether the statistic is that, or else ζ̂.
        n: the observations that the p-value rests on.
        block: how many of them are compared with each other.
        stop_after: the number of resamples that reach the statistic, at which to stop.
        projection: if given, the rows are projected on this many random directions.
        estimate: what gives ζ̂, if the method itself does not.
        first_look: a cheap test to try first.
        is_look: whether this is one.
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

    @property
    def refits(self) -> bool:
        """Whether the test allows for what it fits."""
        return self.method in ("refit", "symmetrise")

    @property
    def parts(self) -> tuple[str, ...]:
        """The parts that apply: not those that are fitted away, or that twins cannot change."""
        options = self.options
        void = {
            "offset": options.differences or options.estimates_center,
            "spread": options.symmetry.negates or options.elliptical,
            "axes": options.elliptical,
        }
        return tuple(name for name in PARTS if self.omnibus and not void.get(name))

    @property
    def pool(self) -> int:
        """The size of the pool that a rotation test takes its directions from, or 0 for none."""
        size, d = _POOL_TIMES * self.n, self.size.d
        fresh = self.n_resamples * cost.rotation(self.n, self.n, d, 0, True)
        fits = self.block == self.n and size <= _POOL_MOST and d >= _POOL_DIMENSIONS
        wanted = self.method == "rotation" and self.omnibus and 2 * cost.pool(size, d) < fresh
        return size if fits and wanted else 0

    @property
    def flops(self) -> float:
        """For one data set, if it does not stop early. A first look comes on top."""
        n, d, k, shape = self.n, self.size.d, len(self.options.bandwidth), self.options.elliptical
        if self.pool:
            return cost.pool(self.pool, d) + self.n_resamples * cost.rotation(n, n, 0, k, True)
        if self.method == "rotation":
            return self.n_resamples * cost.rotation(n, self.block, d, k, self.omnibus)
        if self.estimate is None:
            return cost.swap(n, self.block, d, k)
        zeta = self.estimate.flops + shape * cost.first_shape(self.estimate.n, d)
        if self.method == "refit":
            return zeta + self.n_resamples * cost.refit(n, self.projection or d, shape)
        skew = self.n_resamples * cost.refit(min(n, ROWS_FOR_SKEW), d, False)
        return zeta + skew + cost.swap(n, self.block, d, k)

    @property
    def n_tested(self) -> int:
        """The rows that the p-value rests on."""
        all_of_them = self.n == self.options.tested(self.size.n)
        return self.size.n if all_of_them else self.n * (1 + self.options.differences)

    def __str__(self) -> str:
        rows = f"{self.n_tested:,} {'random ' * (self.n_tested < self.size.n)}rows"
        if self.projection:
            return f"{rows}, projected on {self.projection} random directions"
        if self.block < self.n:
            return f"{rows} in random blocks of {self.block:,}"
        return f"all pairs of {rows}"

    def for_sets(self, which: slice) -> "Route":
        """The route for some of the data sets of a flat batch."""
        estimate = self.estimate and self.estimate.for_sets(which)
        return replace(self, options=self.options.for_sets(which), estimate=estimate)


class _Budget(NamedTuple):
    """The flops that one data set's refits may take, when its rows and its resamples are chosen."""

    for_rows: float
    for_resamples: float


def choose_route(
    options: Options, size: Size, *, twins: bool = False, simulated: int | None = None
) -> Route:
    """The test for these options and this size, with or without `twins` from the caller.

    The data sets of a call share one budget. If they are among so many `simulated` ones, each keeps
    the method and the rows that it would have alone, and they share only the resamples.
    """
    sets = simulated or size.sets
    usual_tests = max(1, sets * min(1, options.n_resamples / _USUAL_RESAMPLES))
    whole = REFIT_BUDGET * size.speed
    each = whole / usual_tests
    route = _full_test(options, size, twins, _Budget(whole if simulated else each, each))
    slow = sets * route.flops > SLOW * size.speed
    if not (slow and route.omnibus and options.method == "auto"):
        return route
    look = _first_look(route)
    worth_it = LOOK_SAVES * look.flops <= route.flops and options.fold_size >= _LOOK_SIGNS
    return replace(route, first_look=look) if worth_it else route


def _full_test(options: Options, size: Size, twins: bool, budget: _Budget) -> Route:
    """The test that runs if there is no first look, or if that is not enough."""
    n, d = options.tested(size.n), size.d
    # An estimated center has a calibrated test for two symmetries only.
    calibrated = options.elliptical or options.symmetry.name == "spherical"
    by_default = options.multi and (calibrated or not options.estimates_center)
    omnibus = by_default if options.statistic == "auto" else options.statistic == "omnibus"
    method: Method = "rotation" if options.method == "rotation" else "swap"
    block = min(options.block_size or n, n)
    plain = Route(options, size, method, omnibus, n, block, options.n_resamples, options.stop_after)
    if not (omnibus and calibrated and (options.estimates_center or options.elliptical)):
        return plain

    # A small error in the center changes only odd degrees, so many rows need no refits.
    can_symmetrise = n >= max(100, 10 * d) and not options.elliptical
    if twins or (options.method == "swap" and not can_symmetrise):  # as the paper does
        return replace(plain, omnibus=False)
    route, refitted_rows = _choose_refits(plain, can_symmetrise, budget.for_rows)
    n_resamples = _affordable_resamples(route, refitted_rows, budget.for_resamples)
    stop_after = options.stop_after or max(_FEWEST_HITS, int(_VERDICT_AT * n_resamples) + 1)
    estimate = _zeta_alone(plain, route.n)
    return replace(route, n_resamples=n_resamples, stop_after=stop_after, estimate=estimate)


def _choose_refits(plain: Route, can_symmetrise: bool, flops: float) -> tuple[Route, int]:
    """The method that allows for a fit within so many flops, and how many rows it refits."""
    n, d, method, shape = plain.n, plain.size.d, plain.options.method, plain.options.elliptical
    too_slow = plain.block < n or _USUAL_RESAMPLES * cost.refit(n, d, shape) > flops
    if method == "swap" or (method == "auto" and can_symmetrise and too_slow):
        return replace(plain, method="symmetrise"), min(n, ROWS_FOR_SKEW)
    # Rows are cut only once the resamples are at their fewest, since that costs less power.
    fewest = fewest_for_a_shape(d) if shape else _FEWEST_REFITTED
    rows = _most_rows(fewest, n, d, shape, flops / _FEWEST_RESAMPLES)
    return replace(plain, method="refit", n=rows, block=rows), rows


def _affordable_resamples(route: Route, refitted_rows: int, flops: float) -> int:
    """Those asked for, cut in the proportion in which the usual number would exceed `flops`."""
    each = cost.refit(refitted_rows, route.size.d, route.options.elliptical)
    share = flops / (_USUAL_RESAMPLES * each)
    return min(route.n_resamples, max(int(route.n_resamples * share), _FEWEST_RESAMPLES))


def _first_look(full: Route) -> Route:
    """Real embeddings are rejected by few rows, or by few of their pairs."""
    count = max(full.options.n_resamples, _USUAL_RESAMPLES)
    look = replace(full, n_resamples=count, is_look=True)
    if full.estimate is None:
        return _in_blocks(look)
    shape, d = full.options.elliptical, full.size.d
    # A fixed linear image of an elliptical law is elliptical.
    projection = LOOK_DIMENSIONS if shape and d > LOOK_DIMENSIONS else None
    fewest, each = LOOK_ROWS["shape" if shape else "center"], LOOK_BUDGET / _USUAL_RESAMPLES
    n = _most_rows(fewest, full.n, projection or d, shape, each)
    estimate = full.estimate
    if estimate.flops > SLOW * full.size.speed / LOOK_SAVES:
        estimate = _in_blocks(estimate)
    return replace(
        look, method="refit", n=n, block=n, stop_after=1, projection=projection, estimate=estimate
    )


def _in_blocks(route: Route) -> Route:
    return replace(route, block=min(route.block, LOOK_BLOCK))


def fewest_for_a_shape(d: int) -> int:
    return 2 * d + 8


def _zeta_alone(plain: Route, fitted: int) -> Route:
    """ζ̂ of all rows about their center, or of the `fitted` ones once they are whitened."""
    route = replace(plain, omnibus=False, n_resamples=1, stop_after=None)
    if not plain.options.elliptical:
        return route
    options = replace(plain.options, symmetry=SYMMETRIES["spherical"], center=None, stop_after=None)
    return replace(route, options=options, n=fitted, block=min(plain.block, fitted))


def _most_rows(fewest: int, n: int, d: int, shape: bool, flops: float) -> int:
    """How many of `n` rows a resample can refit at this cost, but no fewer than `fewest`."""
    sizes = range(min(n, fewest), n + 1)
    return sizes[max(0, bisect.bisect(sizes, flops, key=lambda n: cost.refit(n, d, shape)) - 1)]
