"""A test from end to end, in four steps: validate, plan, run, check."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.checks import silence
from ..base.distributed import Ranks, RanksLike
from ..base.precision import full_precision
from ..base.progress import Advance, ignore, progress_bar, share_of
from ..base.seeds import GeneratorLike
from ..base.workspace import chunk_size
from ..data.arrays import Data
from ..data.own_moments import find_fitted
from ..data.rows import Rows
from ..data.sample import footprint
from ..data.survey import Survey, survey, without_zeros
from ..kernel.harmonics import PARTS
from . import first_look
from .copies import check_copies
from .exactness import collecting
from .inputs import Inputs, check_limits, validate
from .preparation import observations
from .pvalue import Outcome, Ranking
from .radii import Lengths
from .refit.bias import unbiased
from .refit.fit import NoShapeError, fit, fitted_test
from .result import SymmetryResult
from .result_buffer import ResultBuffer
from .rotation.resamples import rotation_test
from .route import Route, Size, choose_route
from .sizes import sizes
from .swap.fold import OMNIBUS_SIGNS, featured_parts
from .swap.resamples import swap_test
from .warnings import warn_if_fitted, warn_of_cost, warn_of_options

_METHODS = {"swap": swap_test, "rotation": rotation_test}


class Plan(NamedTuple):
    """What will be tested, and how.

    Attributes:
        inputs: the caller's, less any zero rows that would distort the test.
    """

    inputs: Inputs
    route: Route
    survey: Survey
    zeros_left_out: int


def run_test(
    x: Data,
    options: Mapping[str, Any],
    *,
    augmented: Data | None = None,
    distributed: RanksLike = False,
    progress: bool = False,
    generator: GeneratorLike = None,
    simulated: int | None = None,
) -> SymmetryResult:
    """Test every data set of `x`, or with several ranks the one that they hold together.

    `options` are the keywords of `Options.of`. `simulated` is the number of data sets in a power
    simulation that these belong to, which has warned of its cost already.
    """
    ranks = Ranks.of(distributed, x)
    progress = progress and ranks.rank == 0
    with torch.no_grad(), collecting() as caveats:
        inputs = validate(x, augmented, options, generator, ranks)
        plan = make_plan(inputs, simulated, progress)
        with full_precision(inputs.rows.device):
            result = run(plan.inputs, plan.route, progress=progress, warn_if_slow=not simulated)
            result = check(result, plan)
    if inputs.augmented is not None:
        caveats = [*itertools.chain(*ranks.gather(caveats))]  # one rank alone may have bad twins
    return result._with_caveats(caveats)


def make_plan(inputs: Inputs, simulated: int | None, progress: bool) -> Plan:
    """Choose the route from the sizes alone, warn if it is slow, and then look at the rows."""
    rows, options = inputs.rows, inputs.options
    with rows.ranks.together():
        route = _route_for(inputs, simulated)
        check_limits(inputs, route)
        if not simulated:
            warn_of_cost(route.first_look or route, rows)

    surveyed = survey(rows, options.center, progress=progress)
    # About any center but the origin, zero rows would form a cluster.
    kept = without_zeros(rows, surveyed, options.least_rows) if options.shifts else None
    if kept is not None:
        inputs = inputs.only(kept)
        route, surveyed = _route_for(inputs, simulated), survey(inputs.rows, options.center)

    warn_of_options(route, route.n)
    warn_if_fitted(find_fitted(surveyed.sums, inputs.rows.n, rows.d), options)
    return Plan(inputs, route, surveyed, rows.n - inputs.rows.n)


def run(
    inputs: Inputs, route: Route, *, progress: bool = False, warn_if_slow: bool = False
) -> SymmetryResult:
    """Take the route's first look if it has one, and fully test the data sets that are left."""
    rows, look = inputs.rows, route.first_look
    buffer, decided = ResultBuffer(rows.shape, rows.ranks), [False] * rows.m
    if look is not None:
        decided = _take_first_look(inputs, look, buffer, progress)
        if all(decided):
            return buffer.result(look)
        if warn_if_slow:
            warn_of_cost(route, rows)

    with progress_bar("testing", progress) as advance:
        for which, part in _chunks_of_sets(inputs, route):
            if all(decided[which]):
                continue
            report = share_of(advance, part.rows.m / rows.m)
            estimate, ranking = _test(part, route.for_sets(which), report)
            if look is not None:
                ranking = first_look.charge(ranking, route, part.seeds)
            buffer.put(Outcome(estimate, ranking), which.start, [not x for x in decided[which]])
    return buffer.result(route, sum(decided))


def check(result: SymmetryResult, plan: Plan) -> SymmetryResult:
    """Add what the reader of a p-value must know: effect sizes, and any reason to doubt it."""
    rows, _, options, seeds = plan.inputs
    result = result._sized(functools.partial(sizes, rows, options, seeds.branch("sizes")))
    again = functools.partial(retest, plan.inputs._replace(seeds=seeds.branch("distinct")))
    check_copies(plan.survey, result.pvalue, again, seeds)
    return replace(result, n=rows.n + plan.zeros_left_out, _zeros=plan.zeros_left_out)


def retest(inputs: Inputs, which: int, index: Tensor) -> float:
    """The p-value alone, for some rows of one data set, without any warning."""
    inputs = inputs.for_sets(slice(which, which + 1)).only(index[None])
    route, ranks = _route_for(inputs), inputs.rows.ranks

    def ranking_by(route: Route) -> Ranking:
        if route.refits:
            return fitted_test(inputs.rows, route, inputs.seeds, ignore)[0]
        return _test(inputs, route, ignore).ranking

    with silence(), contextlib.suppress(NoShapeError):
        if route.first_look and all(first_look.is_decided(ranking_by(route.first_look), ranks)):
            return 1 / (inputs.options.n_resamples + 1)
    with silence(), contextlib.suppress(NoShapeError):
        return float(ranks.first(ranking_by(route).pvalue))
    return 1.0


def _route_for(inputs: Inputs, simulated: int | None = None) -> Route:
    twins = inputs.augmented is not None
    return choose_route(inputs.options, Size.of(inputs.rows), twins=twins, simulated=simulated)


def _take_first_look(
    inputs: Inputs, look: Route, buffer: ResultBuffer, progress: bool
) -> list[bool]:
    """Store the outcomes of the data sets that the look decides, and say which those are."""
    rows, decided = inputs.rows, [False] * inputs.rows.m
    inputs = inputs._replace(seeds=inputs.seeds.branch("look"))
    with progress_bar("a first look", progress) as advance:
        for which, part in _chunks_of_sets(inputs, look):
            report = share_of(advance, part.rows.m / rows.m)
            try:
                estimate, ranking = _test(part, look.for_sets(which), report)
            except ValueError:
                if look.refits:  # so few rows may have no shape, where all of them have one
                    continue
                raise
            decided[which] = first_look.is_decided(ranking, rows.ranks)
            if any(decided[which]):
                outcome = Outcome(estimate, first_look.at_the_floor(ranking, look))
                buffer.put(outcome, which.start, decided[which])
    return decided


def _chunks_of_sets(inputs: Inputs, route: Route) -> Iterator[tuple[slice, Inputs]]:
    """As many data sets at a time as fit in a bounded working set, with seeds of their own."""
    step = chunk_size(_numbers_held(inputs.rows, route), inputs.rows.device)
    for start in range(0, inputs.rows.m, step):
        which = slice(start, start + step)
        yield which, inputs.for_sets(which)._replace(seeds=inputs.seeds.branch(start))


def _numbers_held(rows: Rows, route: Route) -> int:
    """About how many numbers the test of one data set holds at once."""
    options, block = route.options, route.block
    folded = min(block, options.fold_size) * min(rows.n, options.fold_size)
    kernels = len(options.bandwidth) * max(options.n_resamples, folded)
    features = sum(PARTS[name].size(rows.d) for name in featured_parts(route, rows.d))
    moments = min(rows.n, OMNIBUS_SIGNS) * features
    pool = route.pool * max(route.pool, rows.d)
    return max(footprint(block, rows), rows.n, kernels // 2, moments // 2, pool)


def _test(inputs: Inputs, route: Route, advance: Advance) -> Outcome:
    """Center the rows, choose the bandwidths, and run the route's method."""
    if route.refits:
        return _test_with_refits(inputs, route, advance)
    rows, seeds, gaussian = inputs.rows, inputs.seeds, route.options.gaussian
    lengths = Lengths.of(rows, route.options.center) if gaussian else None
    sample, bank = observations(rows, route, seeds, lengths.by_rank() if lengths else None)
    sample = replace(sample, augmented=inputs.augmented)
    estimate, ranking = _METHODS[route.method](sample, bank, route, seeds, advance)
    if gaussian and lengths:
        ranking = lengths.join(ranking, gaussian.std, route.n_resamples, seeds)
    return Outcome(estimate, ranking)


def _test_with_refits(inputs: Inputs, route: Route, advance: Advance) -> Outcome:
    """The p-value from refits, and then ζ̂ about the fitted center, or of the whitened rows."""
    assert route.estimate is not None
    rows, seeds = inputs.rows, inputs.seeds
    ranking, residuals = fitted_test(rows, route, seeds, advance)
    if route.options.elliptical:
        if route.is_look:  # which has fitted only a projection of a few rows
            residuals = fit(rows, route.estimate.n, route.options, seeds)
        rows = Rows.of(residuals)
    estimate = _test(inputs._replace(rows=rows), route.estimate, ignore).estimate
    return Outcome(unbiased(estimate, rows, route, seeds), ranking._replace(rank=rows.d))
