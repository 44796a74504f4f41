"""A test from end to end: check, center, choose bandwidths, resample, a few data sets at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..base.checks import MAX_RESULT_NUMBERS, check_block, check_shape
from ..base.distributed import Ranks
from ..base.numerics import fitting, full_precision
from ..base.progress import Advance, progress_bar, share_of
from ..base.seeds import Seeds
from ..data.center import fit_center
from ..data.rows import Rows
from ..data.sample import Sample, footprint
from ..data.validation import validate, warn_of_repeats
from ..gradient.learned_bandwidth import FIT_ROWS, fit_bandwidth
from ..kernel.bandwidth import fit_bandwidths, resolve
from ..kernel.tiles import KernelBank
from .options import Options
from .pvalue import Outcome
from .result import SymmetryResult, assemble
from .rotation import rotation_test
from .swap import swap_test
from .warnings import warn_if_blind, warn_of_cost, warn_of_options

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
        return assemble(_outcomes(rows, augmented, options, seeds, advance), rows.shape, options)


def _outcomes(
    rows: Rows, augmented: Rows | None, options: Options, seeds: Seeds, advance: Advance
) -> Iterator[Outcome]:
    """Test as many data sets at a time as fit in a bounded working set."""
    block = options.block(_tested(rows.n, options))
    per_bandwidth = max(
        options.n_resamples, min(block, options.fold_size) * min(rows.n, options.fold_size)
    )
    held = max(footprint(block, rows), rows.n, len(options.bandwidth) * per_bandwidth // 2)
    step = fitting(held, rows.device)
    for start in range(0, rows.m, step):
        which = slice(start, start + step)
        part, twins = rows.sets(which), None if augmented is None else augmented.sets(which)
        report = share_of(advance, part.m / rows.m)
        outcome = _test(part, twins, _for_sets(options, which), seeds.branch(start), report)
        yield outcome.agreed(rows.ranks)


def _test(
    rows: Rows, twins: Rows | None, options: Options, seeds: Seeds, advance: Advance
) -> Outcome:
    # Random blocks keep the estimate unbiased however the rows are sorted.
    shuffle = options.learned or options.block(rows.n) < rows.n
    sample = Sample.of(rows, options.center, seeds, shuffle=shuffle)
    sample = replace(sample, augmented=twins, unit=options.symmetry.unit)
    if options.learned:
        held_out = sample.n - _tested(rows.n, options)
        sigma = fit_bandwidth(sample.read(slice(0, held_out), torch.clone), options.kernel)
        sample = sample.part(slice(held_out, None))
        bank = KernelBank.of(options.kernel, rows.ranks.first(sigma[:, None]), sample.radii())
    else:
        r = sample.radii()
        bank = KernelBank.of(options.kernel, resolve(options.bandwidth, r, rows.d), r)
        warn_if_blind(bank, r, rows.d, sample.n * (options.block(sample.n) - 1) / 2, rows.dtype)
    return _METHODS[options.method](sample, bank, options, seeds, advance)


def _tested(n: int, options: Options) -> int:
    """How many observations `n` rows leave to test, after pairing and learning."""
    n = n // 2 if options.differences else n
    return n - min(max(2, n // 4), FIT_ROWS) if options.learned else n


def _prepare(rows: Rows, augmented: Rows | None, options: Options, progress: bool) -> Options:
    """Check the options against the data, cheapest checks first, and fit them to its shape."""
    check_shape(rows.shape, name=rows.names[0])
    if rows.n < options.least_rows:
        raise ValueError(
            f"x needs at least {options.least_rows} rows with these options, to leave at least 2 "
            f"observations to test, got {rows.n}"
        )
    options.check_twins(augmented)
    if augmented is not None and (augmented.shape, augmented.device) != (rows.shape, rows.device):
        raise ValueError(
            f"augmented must have the shape and device of x, {rows.shape} on {rows.device}, "
            f"got {augmented.shape} on {augmented.device}"
        )
    n = _tested(rows.n, options)
    check_block(options.block(n), rows.d, "pass block_size=512 (--block-size 512)")
    if rows.m * options.n_resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {options.n_resamples:,} resamples each is above the limit of "
            f"{MAX_RESULT_NUMBERS:,} resamples in one result: test fewer data sets in a call"
        )
    options = replace(
        options,
        center=fit_center(options.center, rows),
        bandwidth=fit_bandwidths(options.bandwidth, rows.batch),
    )
    warn_of_cost(options, rows, n)
    repeats = validate(rows, progress=progress)
    if augmented is not None:
        validate(augmented)
    warn_of_repeats(repeats)
    warn_of_options(options, n)
    return options


def _for_sets(options: Options, which: slice) -> Options:
    center = options.center[which] if isinstance(options.center, Tensor) else options.center
    return replace(
        options, center=center, bandwidth=tuple(b.sets(which) for b in options.bandwidth)
    )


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
