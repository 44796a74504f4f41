"""The rotation test: keep the radii, and draw all directions anew for every resample."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import norm, unit_rows, widen
from ..._base.progress import Advance, ignore, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.interpolation import Grid
from ..._kernels.parts import Part
from ..._kernels.quadrature import Angles
from ..._kernels.symmetries import gaussian_like
from ..._pairs.backends import PYTORCH, Backend, backend_for
from ..._pairs.totals import row_totals
from ..pvalue import Outcome, Significance, Statistic, resample_in_rounds
from ..routes.route import Route
from ..sharing import my_strips
from .parts import part_sums, part_variances
from .pool import Pool

_TIE = 8  # in roundings of the sum over all pairs


def rotation_test(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    """Test the data sets of `sample`. In blocks, every part counts the pairs inside them only."""
    rows, parts = sample.rows, route.parts
    sums = bandwidths.sigma.new_zeros(rows.m, len(bandwidths), u_statistic.SIZE + 3)
    pool, pool_rows, chunks = None, route.pool, []
    backend = backend_for(rows.dtype, rows.device, bandwidths, (part.degree for part in parts))
    backend = PYTORCH if pool_rows else backend
    # Another backend rounds otherwise, so it must also give the sums that its resamples meet.
    again = None if all(rows.ranks.gather(backend is PYTORCH)) else bandwidths
    seen = sums.new_zeros(rows.m, len(parts) + len(again or ()))
    variances = sums.new_zeros(rows.m, len(parts))
    for chunk in filter(None, sample.chunks(bandwidths.unit, route.block)):
        scores = bandwidths.scores(chunk.z)
        chunks.append((norm(chunk.z), scores, chunk.workers, chunk.weight))
        if pool_rows:
            fresh = seeds.generator("pool", rows.device)
            pool = Pool.of(chunk.z[:, 0], pool_rows, route.parts, fresh)
        sums += _observe(chunk.z, bandwidths, chunk.workers)
        if seen.numel() and chunk.workers.rank == 0:
            seen += _as_a_resample(chunk.z, scores, parts, again, backend)
        if parts and chunk.workers.rank == 0:
            variances += part_variances(chunk.z, scores, parts)
    sums, seen, variances = map(rows.ranks.sum, (sums, seen, variances))
    terms, (expected, variance, squares) = sums[..., :-3], sums[..., -3:].unbind(-1)
    pairs, eps = u_statistic.pairs(terms), torch.finfo(rows.dtype).eps
    # Rows are summed in the working type, and their sums in the accumulation dtype.
    rounding = eps * squares.sqrt() + torch.finfo(sums.dtype).eps * expected.abs()
    zeta, deviation = u_statistic.estimate(terms), (2 * variance.clamp(min=0)).sqrt() / pairs
    statistic = Statistic(zeta, deviation, _TIE * rounding / pairs, (), rows.dtype)
    estimate = statistic.estimate(u_statistic.standard_error(terms), bandwidths.sigma)
    if again is not None:
        zeta = (seen[:, len(parts) :] - expected) / pairs
        statistic = replace(statistic, observed=zeta)
    if parts:
        observed = seen[:, : len(parts)] / pairs[:, :1]
        spread = (2 * variances).sqrt() / pairs[:, :1]
        statistic = Statistic(
            torch.cat([observed, zeta], 1),
            torch.cat([spread, deviation], 1),
            torch.cat([_TIE * eps * spread, statistic.tolerance], 1),
            (*route.parts, *route.bandwidth_parts),
            rows.dtype,
        )
        expected = torch.nn.functional.pad(expected, (len(parts), 0))

    generator = seeds.generator("directions", rows.device, rows.ranks.rank)

    def resampled(active: Tensor, count: int) -> Tensor:
        totals = sums.new_full((*expected.shape, count), torch.nan)
        totals[active] = 0
        for r, scores, workers, weight in chunks:
            report = share_of(advance, weight * count / route.n_resamples)
            theirs = bandwidths.sets(active)
            if pool is None:
                some = None if scores is None else scores[active]
                drawn = _redraw(
                    r[active],
                    some,
                    rows.d,
                    theirs,
                    parts,
                    count,
                    workers,
                    generator,
                    backend,
                    report,
                )
                totals[active] += drawn
            elif workers.rank == 0:
                totals[active] += pool.redraw(active, r[active, 0], theirs, count, generator)
        return (rows.ranks.sum(totals) - expected[..., None]) / pairs[:, :1, None]

    return Outcome(estimate, rank_among(statistic, resampled, route))


def rank_among(
    statistic: Statistic, resampled: Callable[[Tensor, int], Tensor], route: Route
) -> Significance:
    """`resampled` gives so many more sums `(m, kernels, count)` for the data sets that are left."""
    m, device = len(statistic.observed), statistic.observed.device
    budget, enough = route.n_resamples, route.stop_after or route.n_resamples + 1
    null = torch.full((m, budget), torch.nan, dtype=statistic.dtype, device=device)

    def draw(active: Tensor, done: int, count: int) -> Tensor:
        null[active, done : done + count] = statistic.null(resampled(active, count))[active]
        return (null >= statistic.value).sum(-1)

    def round_size(done: int, hits: Tensor) -> int:
        """Without early stopping, only memory ends a round. With it, rounds grow by half."""
        return min(max(enough, done // 2), chunk_size(4 * statistic.observed.numel(), device))

    resample_in_rounds(draw, round_size, m, budget, enough, device)
    return statistic.among(null, stop_after=route.stop_after)


def _observe(z: Tensor, bandwidths: BandwidthSet, workers: Ranks) -> Tensor:
    """The summary of K − K̄ for blocks `(m, blocks, n, d)`, followed by three more sums.

    These are Σ K̄ and Σ Var K over the pairs, which depend on the radii alone, and the sum of the
    squared row sums of K, which sets the size of rounding errors.
    """
    m, blocks, n, d = z.shape
    r = widen(norm(z))
    seen = r.new_zeros(m, len(bandwidths), blocks, n)
    for strip in my_strips(z, 1, workers, ignore):
        seen += row_totals(z, bandwidths, strip)
    seen = workers.sum(seen)

    angles = Angles.of(d, z.dtype, z.device)

    def mean_and_variance(values: Tensor) -> Tensor:
        mean = angles.mean(values)
        return torch.stack([mean, angles.mean((values - mean[..., None]).square_())], -1)

    moments = []
    for zoom, use_expm1 in bandwidths.each():
        grid = Grid.of((r * zoom[:, None, None]).flatten(0, 1), d, z.dtype)
        flags = None if use_expm1 is None else use_expm1.repeat_interleave(blocks)
        tables = angles.table(bandwidths.kernel, grid.nodes, flags, mean_and_variance).unbind(-1)
        moments.append(torch.stack([grid.row_sums(t).view_as(r) for t in tables]))
    expected, variance = torch.stack(moments, 2)
    extra = torch.stack([expected, variance, seen.square()], -1).sum((2, 3))
    return torch.cat([u_statistic.summarise(seen - expected), extra], -1) * (workers.rank == 0)


def _as_a_resample(
    z: Tensor,
    scores: Tensor | None,
    parts: tuple[Part, ...],
    bandwidths: BandwidthSet | None,
    backend: Backend,
) -> Tensor:
    """The sums of the observed blocks `(m, blocks, n, d)`, as `_redraw` finds those of others."""
    (m, blocks, *_), u = z.shape, unit_rows(z).flatten(0, 1)
    r = norm(z).flatten(0, 1) * norm(u).sign()
    scores = None if scores is None else scores.flatten(0, 1)
    if bandwidths is not None:
        bandwidths = bandwidths.sets(torch.arange(m * blocks, device=z.device) // blocks)
    return part_sums(u[:, None], r, scores, parts, bandwidths, backend).view(m, blocks, -1).sum(1)


def _redraw(
    r: Tensor,
    scores: Tensor | None,
    d: int,
    bandwidths: BandwidthSet,
    parts: tuple[Part, ...],
    count: int,
    workers: Ranks,
    generator: torch.Generator,
    backend: Backend,
    advance: Advance,
) -> Tensor:
    """The parts' sums and Σ K, for `count` sets of directions at the radii `(m, blocks, n)`."""
    m, blocks, n = r.shape
    room = chunk_size(n * max(d if parts else min(n, d), min(n, 512) // count), r.device)
    step, together = min(count, room), max(1, room // count)
    r, scores = r.flatten(0, 1), None if scores is None else scores.flatten(0, 1)
    totals = bandwidths.sigma.new_zeros(m * blocks, count, len(parts) + len(bandwidths))
    numbers = torch.arange(m * blocks, device=r.device).split(together)
    for job, (some, first) in enumerate(itertools.product(numbers, range(0, count, step))):
        radii = r[some, None].expand(-1, min(step, count - first), -1)
        if workers.owns(job):
            u = _uniform_directions(radii, d, generator, in_full=bool(parts))
            theirs = None if scores is None else scores[some]
            sums = part_sums(u, r[some], theirs, parts, bandwidths.sets(some // blocks), backend)
            totals[some, first : first + step] = sums
        advance(radii[..., 0].numel() / (m * blocks * count))
    return totals.view(m, blocks, count, -1).sum(1).mT


def _uniform_directions(r: Tensor, d: int, generator: torch.Generator, *, in_full: bool) -> Tensor:
    """Directions with the inner products of uniform ones in d dimensions, where `r` is not zero.

    n points span only n dimensions. So for d > n, unless the rows are needed `in_full`, this draws
    Bartlett's triangular factor of their Gram matrix, whose cost does not depend on d.
    """
    n = r.shape[-1]
    shape = (*r.shape[:-1], d if in_full else min(n, d), n)  # short rows are slow to sum over
    noise = gaussian_like(r[..., None, :].expand(shape), generator).mT
    if noise.shape[-1] < d:
        host = np.random.default_rng(
            int(torch.randint(2**31, (), generator=generator, device=r.device))
        )
        chi = np.sqrt(host.chisquare(d - np.arange(n), r.shape))
        noise.tril_().diagonal(dim1=-2, dim2=-1).copy_(torch.from_numpy(chi).to(r.dtype))
    return noise.mul_((r.sign() * noise.square().sum(-1).rsqrt_())[..., None])
