"""A test from end to end, in four steps: validate, plan, run, check."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.devices import DeviceLike, if_available
from .._base.distributed import Ranks, RanksLike
from .._base.doubts import collecting, hint
from .._base.limits import MAX_RESULT_NUMBERS
from .._base.precision import full_precision
from .._base.progress import Advance, ignore, progress_bar, share_of
from .._base.seeds import GeneratorLike
from .._base.warning import silence
from .._base.workspace import chunk_size
from .._data.arrays import Data
from .._data.own_moments import find_fitted
from .._data.sequences import IN_SEQUENCE, IN_SEQUENCE_WITHOUT_GROUPS, lack_labels
from .._data.survey import Survey, survey, without_zeros
from .._kernels.kernels import Custom
from . import gaussian
from .doubts.copies import check_copies, warn_of_mirrored_ranks
from .doubts.options import warn_of_cost, warn_of_options
from .doubts.own_moments import warn_if_fitted
from .doubts.seed import EDGE, hint_at_the_seed
from .inputs import Inputs, check_pairs, validate
from .planning import choose_route
from .pvalue import Outcome, Significance
from .refit.fit import NoShapeError
from .results.buffer import ResultBuffer
from .results.effect_sizes import effect_sizes
from .results.result import SymmetryResult
from .routes import first_look
from .routes.route import Route, Workload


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
    device: DeviceLike = None,
    distributed: RanksLike = False,
    progress: bool = False,
    generator: GeneratorLike = None,
    simulated: int | None = None,
) -> SymmetryResult:
    """Test every data set of `x`, or with several ranks the one that they hold together.

    `options` are the keywords of `Options.of`. `simulated` is the number of data sets in a power
    simulation that these belong to, which has warned of its cost already.
    """
    ranks = Ranks.of(distributed, x if device is None else if_available(device))
    progress = progress and ranks.rank == 0
    with torch.no_grad(), collecting() as doubts:
        inputs = validate(x, augmented, groups, options, generator, device, ranks)
        plan = make_plan(inputs, simulated, progress)
        with full_precision(inputs.rows.device):
            result = run(plan.inputs, plan.route, progress=progress, warn_if_slow=not simulated)
            result = check(result, plan)
    if inputs.augmented is not None:
        doubts = [*itertools.chain(*ranks.gather(doubts))]  # one rank alone may have bad twins
    return replace(result, n_groups=inputs.units.n_groups)._with(doubts)


def make_plan(inputs: Inputs, simulated: int | None, progress: bool) -> Plan:
    """Choose the route from the sizes alone, warn if it is slow, and then look at the rows."""
    rows, options = inputs.rows, inputs.options
    with rows.ranks.together():
        route = route_for(inputs, simulated)
        _check_limits(inputs, route)
        if not simulated:
            warn_of_cost(route.first_look or route, rows)

    surveyed = survey(rows, options.center, progress=progress)
    # About any center but the origin, zero rows would form a cluster.
    if options.shifts:
        kept = without_zeros(rows, surveyed, options.least_rows)
        if kept is not None:
            inputs = inputs.only(kept)
            route, surveyed = route_for(inputs, simulated), survey(inputs.rows, options.center)

    warn_of_options(route, inputs.accepts)
    fitted = find_fitted(surveyed.sums, inputs.rows.n, rows.d)
    harmful = route.units.harmful(fitted, inputs.rows, options)
    warn_if_fitted(harmful, options, route.units.remedies, inputs.accepts)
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
            with _quickest_mode(inputs):
                estimate, significance = _test_of(route)(part, route.for_sets(which), report)
            if look is not None:
                significance = first_look.add_its_share(significance, route, part.seeds)
            buffer.put(
                Outcome(estimate, significance), which.start, [not x for x in decided[which]]
            )
    return buffer.result(route, sum(decided))


def check(result: SymmetryResult, plan: Plan) -> SymmetryResult:
    """Add what the reader of a p-value must know: effect sizes, and any reason to doubt it."""
    inputs, zeros = plan.inputs, plan.zeros_left_out
    least, at_ceiling = result._least_pvalue_and_ceiling()
    if EDGE[0] <= least <= EDGE[1] and not (result.pvalue.ndim or at_ceiling):
        _doubt_the_seed(inputs, plan.route)
    if least <= 0.05 + 1e-8:  # a device without float64 rounds it up
        if lack_labels(inputs.rows):
            hint(IN_SEQUENCE if inputs.accepts(grouped=True) else IN_SEQUENCE_WITHOUT_GROUPS)
        if at_ceiling:
            result = replace(result, _sizes=effect_sizes(inputs.branch("sizes")))
    if plan.survey.mirrored:
        warn_of_mirrored_ranks()
    elif any(plan.survey.copies):
        again = functools.partial(retest, inputs.branch("distinct"))
        check_copies(plan.survey, result.pvalue, again, inputs.seeds)
    return replace(result, n=inputs.rows.n + zeros, _zeros=zeros) if zeros else result


def _doubt_the_seed(inputs: Inputs, route: Route) -> None:
    drawn = inputs.augmented is None and not inputs.options.symmetry.negates
    by_rotation = None
    if inputs.accepts(method="rotation"):
        by_rotation = route_for(inputs._replace(options=inputs.options.but(method="rotation")))
    hint_at_the_seed(route, drawn and route.method.name == "swap", by_rotation)


def retest(inputs: Inputs, which: int, index: Tensor) -> float:
    """The p-value alone, for some rows of one data set, without any warning."""
    inputs = inputs.for_sets(slice(which, which + 1)).only(index[None])
    if inputs.units.tested(inputs.options, inputs.rows.n) < 2:
        return 1.0
    route, ranks = route_for(inputs), inputs.rows.ranks
    with silence(), contextlib.suppress(NoShapeError):
        look = route.first_look
        if look and all(first_look.is_decided(_significance(inputs, look), ranks)):
            return 1 / (inputs.options.n_resamples + 1)
    with silence(), contextlib.suppress(NoShapeError):
        return float(ranks.first(_significance(inputs, route).pvalue))
    return 1.0


def route_for(inputs: Inputs, simulated: int | None = None) -> Route:
    options, units, twins = inputs.options, inputs.units, inputs.augmented is not None
    size = Workload.of(inputs.rows)._replace(n=units.rows_used(options, inputs.rows.n))
    return choose_route(options, size, units, twins=twins, simulated=simulated)


def _take_first_look(
    inputs: Inputs, look: Route, buffer: ResultBuffer, progress: bool
) -> list[bool]:
    """Store the outcomes of the data sets that the look decides, and say which those are."""
    rows, decided = inputs.rows, [False] * inputs.rows.m
    with progress_bar("a first look", progress) as advance:
        for which, part in _chunks_of_sets(inputs.branch("look"), look):
            report = share_of(advance, part.rows.m / rows.m)
            try:
                with _quickest_mode(inputs):
                    estimate, significance = _test_of(look)(part, look.for_sets(which), report)
            except ValueError:
                if look.method.allows_for_fit:  # so few rows may lack a shape that all have
                    continue
                raise
            decided[which] = first_look.is_decided(significance, rows.ranks)
            if any(decided[which]):
                outcome = Outcome(estimate, first_look.at_the_floor(significance, look))
                buffer.put(outcome, which.start, decided[which])
    return decided


def _test_of(route: Route) -> Callable[[Inputs, Route, Advance], Outcome]:
    return gaussian.test if route.options.gaussian else route.method.test


def _significance(inputs: Inputs, route: Route) -> Significance:
    if route.options.gaussian:
        return gaussian.test(inputs, route, ignore).significance
    return route.method.significance(inputs, route)


def _quickest_mode(inputs: Inputs) -> contextlib.AbstractContextManager[Any]:
    """Inference mode saves a small test a seventh of its time. Only our own code may run in it."""
    rows, options = inputs.rows, inputs.options
    users = options.symmetry.name == "custom" or isinstance(options.kernel, Custom)
    alone = rows.device.type == "cpu" and rows.ranks.size == 1 and not (users or options.compile)
    return torch.inference_mode() if alone else contextlib.nullcontext()


def _chunks_of_sets(inputs: Inputs, route: Route) -> Iterator[tuple[slice, Inputs]]:
    """As many data sets at a time as fit in a bounded working set, with seeds of their own."""
    step = chunk_size(route.method.numbers_held(route, inputs.rows), inputs.rows.device)
    for start in range(0, inputs.rows.m, step):
        which = slice(start, start + step)
        yield which, (inputs if step >= inputs.rows.m else inputs.for_sets(which)).branch(start)


def _check_limits(inputs: Inputs, route: Route) -> None:
    """Refuse a route that no machine could hold or finish."""
    rows, resamples = inputs.rows, inputs.options.n_resamples
    check_pairs((route.estimate or route).block, rows.d)
    if rows.m * resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {resamples:,} resamples each is above the limit of "
            f"{MAX_RESULT_NUMBERS:,} resamples in one result: test fewer data sets in a call"
        )
