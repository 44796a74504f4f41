"""Choose the route of a test from the options and the sizes. Nothing here touches the data."""

import bisect
from dataclasses import replace
from typing import NamedTuple

from .._kernels.parts import Omnibus
from .._kernels.symmetries import SYMMETRIES
from .methods import METHODS, REFIT, SYMMETRISE
from .options import Options
from .refit.fit import fewest_for_a_shape
from .routes import cost, thresholds
from .routes.route import Route, Workload
from .units.rows import ROWS, Units

_VERDICT_AT, _FEWEST_HITS = 0.05, 10  # for stopping early


class _Budget(NamedTuple):
    """The flops that one data set's refits may take, when its rows and its resamples are chosen."""

    for_rows: float
    for_resamples: float


def choose_route(
    options: Options,
    size: Workload,
    units: Units = ROWS,
    *,
    twins: bool = False,
    simulated: int | None = None,
) -> Route:
    """The test for these options and this size, with or without `twins` from the caller.

    The data sets of a call share one budget. If they are among so many `simulated` ones, each keeps
    the method and the rows that it would have alone, and they share only the resamples.
    """
    sets = simulated or size.sets
    usual_tests = max(1, sets * min(1, options.n_resamples / thresholds.USUAL_RESAMPLES))
    whole = thresholds.REFIT_BUDGET * size.speed
    each = whole / usual_tests
    route = _full_test(options, size, units, twins, _Budget(whole if simulated else each, each))
    slow = sets * route.flops > thresholds.SLOW * size.speed
    if not (slow and route.omnibus and options.method == "auto"):
        return route
    look = _first_look(route)
    worth_it = (
        thresholds.LOOK_SAVES * look.flops <= route.flops
        and options.fold_size >= thresholds.LOOK_SIGNS
    )
    swaps = 2 ** min(route.n_units, thresholds.LOOK_SIGNS)  # must be far more than the resamples
    worth_it &= swaps > thresholds.LOOK_SIGNS * look.n_resamples
    return replace(route, first_look=look) if worth_it else route


def _full_test(
    options: Options, size: Workload, units: Units, twins: bool, budget: _Budget
) -> Route:
    """The test that runs if there is no first look, or if that is not enough."""
    n, d = options.tested(size.n), size.d
    # An estimated center has a calibrated test for two symmetries only.
    calibrated = options.elliptical or options.symmetry.name == "spherical"
    by_default = options.multi and (calibrated or not options.estimates_center)
    omnibus = by_default if options.statistic == "auto" else options.statistic == "omnibus"
    name = "swap" if options.method == "auto" else options.method
    if (method := METHODS.get((name, units.kind))) is None:
        raise ValueError(f"method={name!r} has no test of {units.kind}: leave it at 'auto'")
    block = min(options.block_size or n, n)
    plain = Route(
        options, size, units, method, omnibus, n, block, options.n_resamples, options.stop_after
    )
    if not (omnibus and calibrated and (options.estimates_center or options.elliptical)):
        if options.symmetry.name != "spherical" or d > thresholds.MOST_WIDE:
            return plain
        return replace(
            plain, statistic=Omnibus.WEIGHTED if d <= thresholds.MOST_WEIGHTED else Omnibus.WIDE
        )

    enough = max(thresholds.SYMMETRISED_ROWS, thresholds.SYMMETRISED_PER_DIMENSION * d)
    can_symmetrise = n >= enough and not options.elliptical
    can_refit = options.method in ("auto", "rotation") or (name == "swap" and can_symmetrise)
    if twins or not can_refit:  # take the estimate as known, as the paper does
        return replace(plain, omnibus=False)
    route, refitted_rows = _choose_refits(plain, can_symmetrise, budget.for_rows)
    n_resamples = _affordable_resamples(route, refitted_rows, budget.for_resamples)
    stop_after = options.stop_after or max(_FEWEST_HITS, int(_VERDICT_AT * n_resamples) + 1)
    estimate = _zeta_alone(plain, route.n)
    return replace(route, n_resamples=n_resamples, stop_after=stop_after, estimate=estimate)


def _choose_refits(plain: Route, can_symmetrise: bool, flops: float) -> tuple[Route, int]:
    """The method that allows for a fit within so many flops, and how many rows it refits."""
    n, d, method, shape = plain.n, plain.size.d, plain.options.method, plain.options.elliptical
    too_slow = plain.block < n or thresholds.USUAL_RESAMPLES * cost.refit(n, d, shape) > flops
    if method == "swap" or (method == "auto" and can_symmetrise and too_slow):
        return replace(plain, method=SYMMETRISE), min(n, thresholds.ROWS_FOR_SKEW)
    fewest = fewest_for_a_shape(d) if shape else thresholds.FEWEST_REFITTED
    rows = _most_rows(fewest, n, d, shape, flops / thresholds.FEWEST_RESAMPLES)
    return replace(plain, method=REFIT, n=rows, block=rows), rows


def _affordable_resamples(route: Route, refitted_rows: int, flops: float) -> int:
    """Those asked for, cut in the proportion in which the usual number would exceed `flops`."""
    each = cost.refit(refitted_rows, route.size.d, route.options.elliptical)
    share = flops / (thresholds.USUAL_RESAMPLES * each)
    return min(route.n_resamples, max(int(route.n_resamples * share), thresholds.FEWEST_RESAMPLES))


def _first_look(full: Route) -> Route:
    """Real embeddings are rejected by few rows, or by few of their pairs."""
    count = max(full.options.n_resamples, thresholds.USUAL_RESAMPLES)
    look = replace(full, n_resamples=count, is_look=True)
    if full.estimate is None:
        return _in_blocks(look)
    shape, d = full.options.elliptical, full.size.d
    # A fixed linear image of an elliptical law is elliptical.
    projection = thresholds.LOOK_DIMENSIONS if shape and d > thresholds.LOOK_DIMENSIONS else None
    fewest = thresholds.LOOK_ROWS["shape" if shape else "center"]
    each = thresholds.LOOK_BUDGET / thresholds.USUAL_RESAMPLES
    n = _most_rows(fewest, full.n, projection or d, shape, each)
    estimate = full.estimate
    if estimate.flops > thresholds.SLOW * full.size.speed / thresholds.LOOK_SAVES:
        estimate = _in_blocks(estimate)
    return replace(
        look, method=REFIT, n=n, block=n, stop_after=1, projection=projection, estimate=estimate
    )


def _in_blocks(route: Route) -> Route:
    return replace(route, block=min(route.block, thresholds.LOOK_BLOCK))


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
