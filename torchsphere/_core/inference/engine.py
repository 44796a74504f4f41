"""A test from end to end: check, center, choose bandwidths, resample, a few data sets at a time."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..base.checks import silence, warn
from ..base.distributed import Ranks
from ..base.limits import MAX_RESULT_NUMBERS, check_block
from ..base.numerics import full_precision
from ..base.progress import Advance, ignore, progress_bar, share_of
from ..base.seeds import Seeds
from ..base.workspace import fitting
from ..data.own_moments import find_fitted
from ..data.rows import Rows
from ..data.sample import footprint
from ..data.survey import require_finite, survey, without_zeros
from ..kernel.harmonics import PARTS
from .copies import check_copies
from .first_look import after_a_look, at_the_floor, is_decided
from .options import Options
from .preparation import fit_options, observations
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


def run_test(
    rows: Rows,
    augmented: Rows | None,
    options: Options,
    seeds: Seeds,
    ranks: Ranks,
    progress: bool,
    simulated: int | None = None,
) -> SymmetryResult:
    """Test every data set of `rows`, or with several ranks the one that they hold together."""
    seeds = _agree(options, seeds, augmented, ranks)
    rows = rows.joined(ranks)
    augmented = None if augmented is None else augmented.joined(ranks)
    progress = progress and ranks.rank == 0
    with ranks.together():
        options, twins = fit_options(options, rows), augmented is not None
        route = choose_route(options, Size.of(rows), twins=twins, simulated=simulated)
        _check(rows, augmented, route)
        if not simulated:
            warn_of_cost(route.first_look or route, rows)
        if augmented is not None:
            require_finite(augmented)
    found, given = survey(rows, options.center, progress=progress), rows.n
    if any(found.zeros) and options.shifts:
        kept = without_zeros(rows, found, options.least_rows)
        if kept is not None:
            rows, augmented = rows.only(kept), augmented and augmented.only(kept)
            route = choose_route(options, Size.of(rows), twins=twins, simulated=simulated)
            found = survey(rows, options.center)
    warn_of_options(route, route.n)
    fitted = warn_if_fitted(find_fitted(found.sums, rows.n, rows.d), options)

    with full_precision(rows.device):
        result = run_route(rows, augmented, route, seeds, progress, quiet=bool(simulated))
        result = result._sized(functools.partial(sizes, rows, options, seeds.branch("sizes")))
        again = functools.partial(retest, rows, augmented, options, seeds.branch("distinct"))
        copied = check_copies(found, result.pvalue, again, seeds)
    return replace(result, n=given, _zeros=given - rows.n)._doubted(fitted)._doubted(copied)


def retest(
    rows: Rows, twins: Rows | None, options: Options, seeds: Seeds, which: int, index: Tensor
) -> float:
    """The p-value alone, for some rows of one data set, without any warning."""
    one = slice(which, which + 1)
    rows, twins = rows.sets(one).only(index[None]), twins and twins.sets(one).only(index[None])
    route = choose_route(options.for_sets(one), Size.of(rows), twins=twins is not None)

    def ranking_of(route: Route) -> Ranking:
        if route.refits:
            return fitted_test(rows, route, seeds, ignore)[0]
        return _test(rows, twins, route, seeds, ignore).ranking

    with silence():
        with contextlib.suppress(NoShapeError):
            if route.first_look and all(is_decided(ranking_of(route.first_look), rows.ranks)):
                return 1 / (options.n_resamples + 1)
        with contextlib.suppress(NoShapeError):
            return float(rows.ranks.first(ranking_of(route).pvalue))
    return 1.0


def run_route(
    rows: Rows,
    augmented: Rows | None,
    route: Route,
    seeds: Seeds,
    progress: bool = False,
    quiet: bool = True,
) -> SymmetryResult:
    """Take the first look if there is one, and the full test of the data sets that it leaves."""
    buffer, decided = ResultBuffer(rows.shape, rows.ranks), [False] * rows.m
    if (look := route.first_look) is not None:
        with progress_bar("a first look", progress) as advance:
            for which, part, twins in _steps(rows, augmented, look):
                own, report = (
                    seeds.branch("look").branch(which.start),
                    share_of(advance, part.m / rows.m),
                )
                try:
                    estimate, ranking = _test(part, twins, look.for_sets(which), own, report)
                except ValueError:
                    if not look.refits:
                        raise
                    continue  # so few rows may have no shape, where all of them have one
                decided[which] = is_decided(ranking, rows.ranks)
                if any(decided[which]):
                    outcome = Outcome(estimate, at_the_floor(ranking, look))
                    buffer.put(outcome, which.start, decided[which])
        if all(decided):
            return buffer.result(look)
        if not quiet:
            warn_of_cost(route, rows)
    with progress_bar("testing", progress) as advance:
        for which, part, twins in _steps(rows, augmented, route):
            if all(decided[which]):
                continue
            own, report = seeds.branch(which.start), share_of(advance, part.m / rows.m)
            estimate, ranking = _test(part, twins, route.for_sets(which), own, report)
            ranking = after_a_look(ranking, route, own) if look else ranking
            buffer.put(Outcome(estimate, ranking), which.start, [not x for x in decided[which]])
    return buffer.result(route, sum(decided))


def _steps(
    rows: Rows, augmented: Rows | None, route: Route
) -> Iterator[tuple[slice, Rows, Rows | None]]:
    """As many data sets at a time as fit in a bounded working set."""
    step = fitting(_held(rows, route), rows.device)
    for start in range(0, rows.m, step):
        which = slice(start, start + step)
        yield which, rows.sets(which), None if augmented is None else augmented.sets(which)


def _held(rows: Rows, route: Route) -> int:
    """About how many numbers the test of one data set holds at once."""
    options, block = route.options, route.block
    folded = min(block, options.fold_size) * min(rows.n, options.fold_size)
    kernels = len(options.bandwidth) * max(options.n_resamples, folded)
    features = sum(PARTS[name].size(rows.d) for name in featured_parts(route, rows.d))
    moments = min(rows.n, OMNIBUS_SIGNS) * features
    pool = route.pool * max(route.pool, rows.d)
    return max(footprint(block, rows), rows.n, kernels // 2, moments // 2, pool)


def _test(rows: Rows, twins: Rows | None, route: Route, seeds: Seeds, advance: Advance) -> Outcome:
    if route.refits:
        return _refitted(rows, route, seeds, advance)
    gaussian = route.options.gaussian
    lengths = Lengths.of(rows, route.options.center) if gaussian else None
    sample, bank = observations(rows, route, seeds, lengths.by_rank() if lengths else None)
    sample = replace(sample, augmented=twins)
    estimate, ranking = _METHODS[route.method](sample, bank, route, seeds, advance)
    if gaussian and lengths:
        ranking = lengths.join(ranking, gaussian.std, route.n_resamples, seeds)
    return Outcome(estimate, ranking)


def _refitted(rows: Rows, route: Route, seeds: Seeds, advance: Advance) -> Outcome:
    """The p-value from refits, and then ζ̂ about the fitted center, or of the whitened rows."""
    assert route.estimate is not None
    ranking, residuals = fitted_test(rows, route, seeds, advance)
    if route.options.elliptical:
        if route.is_look:
            residuals = fit(rows, route.estimate.n, route.options, seeds)
        rows = Rows.of(residuals)
    estimate = _test(rows, None, route.estimate, seeds, ignore)[0]
    return Outcome(unbiased(estimate, rows, route, seeds), ranking._replace(rank=rows.d))


def _check(rows: Rows, augmented: Rows | None, route: Route) -> None:
    """Check the route against the data's shape."""
    options = route.options
    options.check_twins(augmented)
    if options.gaussian and len(rows.batch) > 1:
        warn(
            f"x has shape {rows.shape}, which counts as {rows.m:,} data sets of {rows.n:,} rows. "
            "If these are latents (n, c, h, w), pass x.flatten(1), and if data sets, flatten those"
        )
    if augmented is not None and (augmented.shape, augmented.device) != (rows.shape, rows.device):
        raise ValueError(
            f"augmented must have the shape and device of x, {rows.shape} on {rows.device}, "
            f"got {augmented.shape} on {augmented.device}"
        )
    check_block((route.estimate or route).block, rows.d, "pass block_size=512 (--block-size 512)")
    if rows.m * options.n_resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {options.n_resamples:,} resamples each is above the "
            f"limit of {MAX_RESULT_NUMBERS:,} resamples in one result: "
            "test fewer data sets in a call"
        )


def _agree(options: Options, seeds: Seeds, augmented: Rows | None, ranks: Ranks) -> Seeds:
    """Require the same options on every rank, and adopt the first rank's seed.

    Each block's twins come from its own stream of that seed, so how the ranks were seeded cannot
    make two of them draw alike.
    """
    if ranks.size == 1:
        return seeds

    def comparable(value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor) else value

    own = vars(options) | {
        "symmetry": options.symmetry.name,
        "kernel": type(options.kernel).__name__,
        "center": comparable(options.center),
        "bandwidth": [(comparable(b.base), comparable(b.factor)) for b in options.bandwidth],
        "augmented": augmented is not None,
    }
    peers = ranks.gather((own, seeds))
    differing = [name for name in own if any(o[name] != own[name] for o, _ in peers)]
    if differing:
        raise ValueError(f"every rank must pass the same options, but {differing} differ")
    return peers[0][1]
