"""A test from end to end: check, center, choose bandwidths, resample, a few data sets at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..base.distributed import Ranks
from ..base.limits import MAX_RESULT_NUMBERS, check_block
from ..base.numerics import full_precision
from ..base.progress import Advance, progress_bar, share_of
from ..base.seeds import Seeds
from ..base.workspace import fitting
from ..data.rows import Rows
from ..data.sample import footprint
from ..data.validation import validate
from ..kernel.harmonics import PARTS
from .fold import OMNIBUS_SIGNS, featured_parts
from .options import Options
from .preparation import fit_options, observations
from .pvalue import Estimate, Ranking
from .result import SymmetryResult, assemble
from .rotation import rotation_test
from .swap import swap_test
from .warnings import warn_of_cost, warn_of_options, warn_of_repeats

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
        options = _prepare(rows, augmented, options, progress)

    with full_precision(rows.device), progress_bar("testing", progress) as advance:
        return assemble(
            _outcomes(rows, augmented, options, seeds, advance), rows.shape, options, ranks
        )


def _outcomes(
    rows: Rows, augmented: Rows | None, options: Options, seeds: Seeds, advance: Advance
) -> Iterator[tuple[Estimate, Ranking]]:
    """Test as many data sets at a time as fit in a bounded working set."""
    block = options.block(options.tested(rows.n))
    per_bandwidth = max(
        options.n_resamples, min(block, options.fold_size) * min(rows.n, options.fold_size)
    )
    kernels = len(options.bandwidth)
    featured = featured_parts(options, options.tested(rows.n), rows.d)
    moments = min(rows.n, OMNIBUS_SIGNS) * sum(PARTS[name].size(rows.d) for name in featured)
    held = max(footprint(block, rows), rows.n, kernels * per_bandwidth // 2, moments // 2)
    step = fitting(held, rows.device)
    for start in range(0, rows.m, step):
        which = slice(start, start + step)
        part, twins = rows.sets(which), None if augmented is None else augmented.sets(which)
        report = share_of(advance, part.m / rows.m)
        yield _test(part, twins, options.for_sets(which), seeds.branch(start), report)


def _test(
    rows: Rows, twins: Rows | None, options: Options, seeds: Seeds, advance: Advance
) -> tuple[Estimate, Ranking]:
    sample, bank = observations(rows, options, seeds)
    sample = replace(sample, augmented=twins)
    return _METHODS[options.method](sample, bank, options, seeds, advance)


def _prepare(rows: Rows, augmented: Rows | None, options: Options, progress: bool) -> Options:
    """Check the options against the data, cheapest checks first, and fit them to its shape."""
    options = fit_options(options, rows)
    options.check_twins(augmented)
    if augmented is not None and (augmented.shape, augmented.device) != (rows.shape, rows.device):
        raise ValueError(
            f"augmented must have the shape and device of x, {rows.shape} on {rows.device}, "
            f"got {augmented.shape} on {augmented.device}"
        )
    n = options.tested(rows.n)
    check_block(options.block(n), rows.d, "pass block_size=512 (--block-size 512)")
    if rows.m * options.n_resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {options.n_resamples:,} resamples each is above the "
            f"limit of {MAX_RESULT_NUMBERS:,} resamples in one result: "
            "test fewer data sets in a call"
        )
    warn_of_cost(options, rows, n)
    repeats = validate(rows, progress=progress)
    if augmented is not None:
        validate(augmented)
    warn_of_repeats(repeats)
    warn_of_options(options, n)
    return options


def _agree(options: Options, seeds: Seeds, augmented: Rows | None, ranks: Ranks) -> Seeds:
    """Require the same options on every rank, and adopt the first rank's seed.

    Each block's twins come from its own stream of that seed, so how the ranks were seeded cannot
    make two of them draw alike.
    """
    if ranks.size == 1:
        return seeds

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor) else value

    own = vars(options) | {
        "symmetry": options.symmetry.name,
        "kernel": type(options.kernel).__name__,
        "center": plain(options.center),
        "bandwidth": [(plain(b.base), plain(b.factor)) for b in options.bandwidth],
        "augmented": augmented is not None,
    }
    peers = ranks.gather((own, seeds))
    differing = [name for name in own if any(o[name] != own[name] for o, _ in peers)]
    if differing:
        raise ValueError(f"every rank must pass the same options, but {differing} differ")
    return peers[0][1]
