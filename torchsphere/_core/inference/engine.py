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
from ..data.validation import screen, warn_of_repeats
from ..gradient.learned_bandwidth import FIT_ROWS, fit_bandwidth
from ..kernel.bandwidth import fit_bandwidths, resolve
from ..kernel.tiles import Bands
from .options import Plan
from .pvalue import Outcome
from .result import SymmetryResult, assemble
from .rotation import rotation_test
from .swap import swap_test
from .warnings import warn_if_blind, warn_of_cost, warn_of_plan

_METHODS = {"swap": swap_test, "rotation": rotation_test}


def run_test(
    rows: Rows, augmented: Rows | None, plan: Plan, seeds: Seeds, ranks: Ranks, progress: bool
) -> SymmetryResult:
    """Test every data set of `rows`, or with several ranks the one that they hold together."""
    seeds = _agree(plan, seeds, augmented, ranks)
    rows = rows.joined(ranks)
    augmented = None if augmented is None else augmented.joined(ranks)
    progress = progress and ranks.rank == 0
    with ranks.together():
        plan = _prepare(rows, augmented, plan, progress)

    with full_precision(rows.device), progress_bar("testing", progress) as advance:
        return assemble(_outcomes(rows, augmented, plan, seeds, advance), rows.shape, plan)


def _outcomes(
    rows: Rows, augmented: Rows | None, plan: Plan, seeds: Seeds, advance: Advance
) -> Iterator[Outcome]:
    """Test as many data sets at a time as fit in a bounded working set."""
    block = plan.block(_tested(rows.n, plan))
    per_bandwidth = max(plan.n_resamples, min(block, plan.fold_size) * min(rows.n, plan.fold_size))
    held = max(footprint(block, rows), rows.n, len(plan.bandwidths) * per_bandwidth // 2)
    step = fitting(held, rows.device)
    for start in range(0, rows.m, step):
        which = slice(start, start + step)
        part, twins = rows.sets(which), None if augmented is None else augmented.sets(which)
        report = share_of(advance, part.m / rows.m)
        outcome = _test(part, twins, _for_sets(plan, which), seeds.branch(start), report)
        yield outcome.agreed(rows.ranks)


def _test(rows: Rows, twins: Rows | None, plan: Plan, seeds: Seeds, advance: Advance) -> Outcome:
    # Random blocks keep the estimate unbiased however the rows are sorted.
    shuffle = plan.learned or plan.block(rows.n) < rows.n
    sample = Sample.of(rows, plan.center, seeds, shuffle=shuffle)
    sample = replace(sample, augmented=twins, unit=plan.symmetry.unit)
    if plan.learned:
        held_out = sample.n - _tested(rows.n, plan)
        sigma = fit_bandwidth(sample.read(slice(0, held_out), torch.clone), plan.kernel)
        sample = sample.part(slice(held_out, None))
        bands = Bands.of(plan.kernel, rows.ranks.first(sigma[:, None]), sample.radii())
    else:
        r = sample.radii()
        bands = Bands.of(plan.kernel, resolve(plan.bandwidths, r, rows.d), r)
        warn_if_blind(bands, r, rows.d, sample.n * (plan.block(sample.n) - 1) / 2, rows.dtype)
    return _METHODS[plan.method](sample, bands, plan, seeds, advance)


def _tested(n: int, plan: Plan) -> int:
    """How many observations `n` rows leave to test, after pairing and learning."""
    n = n // 2 if plan.differences else n
    return n - min(max(2, n // 4), FIT_ROWS) if plan.learned else n


def _prepare(rows: Rows, augmented: Rows | None, plan: Plan, progress: bool) -> Plan:
    """Check the options against the data, cheapest checks first, and fit them to its shape."""
    check_shape(rows.shape, name=rows.names[0])
    if rows.n < plan.least_rows:
        raise ValueError(
            f"x needs at least {plan.least_rows} rows with these options, to leave at least 2 "
            f"observations to test, got {rows.n}"
        )
    plan.check_twins(augmented)
    if augmented is not None and (augmented.shape, augmented.device) != (rows.shape, rows.device):
        raise ValueError(
            f"augmented must have the shape and device of x, {rows.shape} on {rows.device}, "
            f"got {augmented.shape} on {augmented.device}"
        )
    n = _tested(rows.n, plan)
    check_block(plan.block(n), rows.d, "pass block_size=512 (--block-size 512)")
    if rows.m * plan.n_resamples > MAX_RESULT_NUMBERS:
        raise ValueError(
            f"{rows.m:,} data sets with {plan.n_resamples:,} resamples each is above the limit of "
            f"{MAX_RESULT_NUMBERS:,} resamples in one result: test fewer data sets in a call"
        )
    plan = replace(
        plan,
        center=fit_center(plan.center, rows),
        bandwidths=fit_bandwidths(plan.bandwidths, rows.batch),
    )
    warn_of_cost(plan, rows, n)
    repeats = screen(rows, progress=progress)
    if augmented is not None:
        screen(augmented)
    warn_of_repeats(repeats)
    warn_of_plan(plan, n)
    return plan


def _for_sets(plan: Plan, which: slice) -> Plan:
    center = plan.center[which] if isinstance(plan.center, Tensor) else plan.center
    return replace(plan, center=center, bandwidths=tuple(b.sets(which) for b in plan.bandwidths))


def _agree(plan: Plan, seeds: Seeds, augmented: Rows | None, ranks: Ranks) -> Seeds:
    """Require the same options on every rank, and adopt the first rank's seed.

    Each block's twins come from its own stream of that seed, so how the ranks were seeded cannot
    make two of them draw alike.
    """
    if ranks.size == 1:
        return seeds

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor) else value

    options = vars(plan) | {
        "symmetry": plan.symmetry.name,
        "kernel": type(plan.kernel).__name__,
        "center": plain(plan.center),
        "bandwidths": [(plain(b.base), plain(b.factor)) for b in plan.bandwidths],
        "augmented": augmented is not None,
    }
    peers = ranks.gather((options, seeds))
    differing = [name for name in options if any(o[name] != options[name] for o, _ in peers)]
    if differing:
        raise ValueError(f"every rank must pass the same options, but {differing} differ")
    return peers[0][1]
