"""A test from end to end: check, center, choose bandwidths, resample, a few data sets at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..base.distributed import Ranks
from ..base.limits import MAX_RESULT_NUMBERS, check_block
from ..base.precision import full_precision
from ..base.progress import Advance, ignore, progress_bar, share_of
from ..base.seeds import Seeds
from ..base.workspace import fitting
from ..data.own_moments import find_fitted
from ..data.rows import Rows
from ..data.sample import footprint
from ..data.validation import Survey, require_finite, validate
from ..kernel.harmonics import PARTS
from .options import Options
from .preparation import fit_options, observations
from .pvalue import Estimate, Ranking
from .refit.test import fitted_test
from .result import SymmetryResult, assemble
from .rotation.test import rotation_test
from .route import Route, Size, choose_route
from .swap.fold import OMNIBUS_SIGNS, featured_parts
from .swap.test import swap_test
from .warnings import warn_if_fitted, warn_of_cost, warn_of_options, warn_of_repeats

_METHODS = {"swap": swap_test, "rotation": rotation_test}


def run_test(
    rows: Rows, augmented: Rows | None, options: Options, seeds: Seeds, ranks: Ranks, progress: bool
) -> SymmetryResult:
    """Test every data set of `rows`, or with several ranks the one that they hold together."""
    seeds = _agree(options, seeds, augmented, ranks)
    rows = rows.joined(ranks)
    augmented = None if augmented is None else augmented.joined(ranks)
    progress = progress and ranks.rank == 0
    with ranks.together():
        route = choose_route(fit_options(options, rows), Size.of(rows), twins=augmented is not None)
        survey = _check(rows, augmented, route, progress)
    caveat = warn_if_fitted(find_fitted(ranks.sum(survey.sums), rows.n, rows.d), options)

    with full_precision(rows.device), progress_bar("testing", progress) as advance:
        outcomes = test_sets(rows, augmented, route, seeds, advance)
        return assemble(outcomes, rows.shape, route, ranks, caveat)


def test_sets(
    rows: Rows, augmented: Rows | None, route: Route, seeds: Seeds, advance: Advance
) -> Iterator[tuple[Estimate, Ranking]]:
    """Test as many data sets at a time as fit in a bounded working set."""
    step = fitting(_held(rows, route), rows.device)
    for start in range(0, rows.m, step):
        which = slice(start, start + step)
        part, twins = rows.sets(which), None if augmented is None else augmented.sets(which)
        report = share_of(advance, part.m / rows.m)
        yield _test(part, twins, route.for_sets(which), seeds.branch(start), report)


def _held(rows: Rows, route: Route) -> int:
    """About how many numbers the test of one data set holds at once."""
    options, block = route.options, route.block
    folded = min(block, options.fold_size) * min(rows.n, options.fold_size)
    kernels = len(options.bandwidth) * max(options.n_resamples, folded)
    features = sum(PARTS[name].size(rows.d) for name in featured_parts(route, rows.d))
    moments = min(rows.n, OMNIBUS_SIGNS) * features
    return max(footprint(block, rows), rows.n, kernels // 2, moments // 2)


def _test(
    rows: Rows, twins: Rows | None, route: Route, seeds: Seeds, advance: Advance
) -> tuple[Estimate, Ranking]:
    if route.estimate is not None:
        ranking, residuals = fitted_test(rows, route, seeds, advance)
        rows = Rows.of(residuals) if route.options.elliptical else rows
        return _test(rows, None, route.estimate, seeds, ignore)[0], ranking
    sample, bank = observations(rows, route, seeds)
    return _METHODS[route.method](replace(sample, augmented=twins), bank, route, seeds, advance)


def _check(rows: Rows, augmented: Rows | None, route: Route, progress: bool) -> Survey:
    """Check the route against the data, cheapest checks first."""
    options = route.options
    options.check_twins(augmented)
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
    warn_of_cost(route, rows)
    survey = validate(rows, options.center, progress=progress)
    if augmented is not None:
        require_finite(augmented)
    warn_of_repeats(survey.repeats)
    warn_of_options(route, route.n)
    return survey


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
