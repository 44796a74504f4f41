"""A test from end to end, in four steps: validate, plan, run, check."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.advice import Advice, Argument
from .._base.checks import silence
from .._base.distributed import Ranks, RanksLike
from .._base.limits import MAX_RESULT_NUMBERS, check_block
from .._base.precision import full_precision
from .._base.progress import Advance, progress_bar, share_of
from .._base.seeds import GeneratorLike
from .._base.workspace import chunk_size, settings
from .._data.arrays import Data
from .._data.neighbouring import follow_each_other
from .._data.own_moments import find_fitted
from .._data.survey import Survey, survey, without_zeros
from .._kernels.kernels import Custom
from .doubts.copies import check_copies
from .doubts.options import warn_if_fitted, warn_of_cost, warn_of_options
from .doubts.reporting import collecting
from .inputs import Inputs, validate
from .planning import choose_route
from .pvalue import Outcome
from .refit.fit import NoShapeError
from .results.buffer import ResultBuffer
from .results.effect_sizes import sizes
from .results.result import SymmetryResult
from .routes import first_look
from .routes.route import Route, Size
from .units.groups import Groups

_NEIGHBOURS = 2048  # the first rows, which show whether they come in sequences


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
    groups: object = None,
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
        inputs = validate(x, augmented, groups, options, generator, ranks)
        plan = make_plan(inputs, simulated, progress)
        with full_precision(inputs.rows.device):
            result = run(plan.inputs, plan.route, progress=progress, warn_if_slow=not simulated)
            result = check(result, plan)
    if inputs.augmented is not None:
        caveats = [*itertools.chain(*ranks.gather(caveats))]  # one rank alone may have bad twins
    if isinstance(inputs.units, Groups):
        result = replace(result, n_groups=inputs.units.count)
    return result._with_caveats(caveats)


def make_plan(inputs: Inputs, simulated: int | None, progress: bool) -> Plan:
    """Choose the route from the sizes alone, warn if it is slow, and then look at the rows."""
    rows, options = inputs.rows, inputs.options
    with rows.ranks.together():
        route = _route_for(inputs, simulated)
        _check_limits(inputs, route)
        if not simulated:
            warn_of_cost(route.first_look or route, rows)

    groups = inputs.units.groups
    surveyed = survey(rows, options.center, groups, progress=progress)
    # About any center but the origin, zero rows would form a cluster.
    if options.shifts:
        kept = without_zeros(rows, surveyed, options.least_rows, alike=groups is not None)
        if kept is not None:
            inputs = inputs.only(kept)
            route, groups = _route_for(inputs, simulated), inputs.units.groups
            surveyed = survey(inputs.rows, options.center, groups)

    warn_of_options(route, route.size.groups or route.n, inputs.units.noun)
    fitted = find_fitted(surveyed.sums, inputs.rows.n, rows.d)
    if not (fitted.centered.any() and inputs.units.are_centered(inputs.rows)):
        warn_if_fitted(fitted, route)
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
    rows, _, options, seeds, units = plan.inputs
    result = result._sized(lambda: sizes(rows, options, seeds.branch("sizes"), units.groups))
    # A device is not asked whether anything was rejected.
    if units.groups is None and (settings(rows.device).few_calls or (result.pvalue <= 0.05).any()):
        count = min(rows.n, _NEIGHBOURS, max(64, chunk_size(4 * rows.d, rows.device)))
        some = rows.sets(slice(chunk_size(16 * count * rows.d, rows.device))).take(slice(0, count))
        result = replace(result, _in_sequence=follow_each_other(some))
    again = functools.partial(retest, plan.inputs.branch("distinct"))
    check_copies(plan.survey, result.pvalue, again, seeds)
    zeros = plan.zeros_left_out
    return replace(result, n=rows.n + zeros, _zeros=zeros) if zeros else result


def retest(inputs: Inputs, which: int, index: Tensor) -> float:
    """The p-value alone, for some rows of one data set, without any warning."""
    inputs = inputs.for_sets(slice(which, which + 1)).only(index[None])
    if inputs.units.tested(inputs.options, inputs.rows.n) < 2:
        return 1.0
    route, ranks = _route_for(inputs), inputs.rows.ranks
    with silence(), contextlib.suppress(NoShapeError):
        look = route.first_look
        if look and all(first_look.is_decided(look.method.ranking(inputs, look), ranks)):
            return 1 / (inputs.options.n_resamples + 1)
    with silence(), contextlib.suppress(NoShapeError):
        return float(ranks.first(route.method.ranking(inputs, route).pvalue))
    return 1.0


def _route_for(inputs: Inputs, simulated: int | None = None) -> Route:
    size, twins = Size.of(inputs.rows), inputs.augmented is not None
    if isinstance(inputs.units, Groups):
        size = size._replace(groups=inputs.units.checked(inputs.options))
    return choose_route(inputs.options, size, twins=twins, simulated=simulated)


def _take_first_look(
    inputs: Inputs, look: Route, buffer: ResultBuffer, progress: bool
) -> list[bool]:
    """Store the outcomes of the data sets that the look decides, and say which those are."""
    rows, decided = inputs.rows, [False] * inputs.rows.m
    with progress_bar("a first look", progress) as advance:
        for which, part in _chunks_of_sets(inputs.branch("look"), look):
            report = share_of(advance, part.rows.m / rows.m)
            try:
                estimate, ranking = _test(part, look.for_sets(which), report)
            except ValueError:
                if look.method.allows_for_fit:  # so few rows may lack a shape that all have
                    continue
                raise
            decided[which] = first_look.is_decided(ranking, rows.ranks)
            if any(decided[which]):
                outcome = Outcome(estimate, first_look.at_the_floor(ranking, look))
                buffer.put(outcome, which.start, decided[which])
    return decided


def _test(inputs: Inputs, route: Route, advance: Advance) -> Outcome:
    """Inference mode saves a small test a seventh of its time. Only our own code may run in it."""
    rows, options = inputs.rows, inputs.options
    users = options.symmetry.name == "custom" or isinstance(options.kernel, Custom)
    alone = rows.device.type == "cpu" and rows.ranks.size == 1 and not (users or options.compile)
    with torch.inference_mode() if alone else contextlib.nullcontext():
        return route.method.test(inputs, route, advance)


def _chunks_of_sets(inputs: Inputs, route: Route) -> Iterator[tuple[slice, Inputs]]:
    """As many data sets at a time as fit in a bounded working set, with seeds of their own."""
    step = chunk_size(route.method.numbers_held(route, inputs.rows), inputs.rows.device)
    for start in range(0, inputs.rows.m, step):
        which = slice(start, start + step)
        yield which, (inputs if step >= inputs.rows.m else inputs.for_sets(which)).branch(start)


def _check_limits(inputs: Inputs, route: Route) -> None:
    """Refuse a route that no machine could hold or finish."""
    rows, resamples = inputs.rows, inputs.options.n_resamples
    fix = Advice("pass {}", Argument("block_size", 512))
    check_block((route.estimate or route).block, rows.d, fix)
    if rows.m * resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {resamples:,} resamples each is above the limit of "
            f"{MAX_RESULT_NUMBERS:,} resamples in one result: test fewer data sets in a call"
        )
