"""The rotation test: keep the radii, and draw all directions anew for every resample."""

import numpy as np
import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import norm, widen
from ..._base.progress import Advance, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size, panel_rows
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import KernelBank
from ..._kernels.interpolation import Grid
from ..._kernels.quadrature import Angles
from ..._kernels.symmetries import gaussian_like, with_radii
from ..._kernels.tiles import tiles
from ..pvalue import Outcome, Statistic, resample_in_rounds
from ..routes.route import Route
from .parts import part_sums, part_variances
from .pool import Pool, pool_size

_TIE = 8  # in roundings of the sum over all pairs


def rotation_test(
    sample: Sample, bank: KernelBank, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    """Test the data sets of `sample`. In blocks, every part counts the pairs inside them only."""
    rows, parts = sample.rows, route.parts
    sums = bank.sigma.new_zeros(rows.m, len(bank), u_statistic.SIZE + 3)
    seen, chunks = bank.sigma.new_zeros(rows.m, len(parts), 2), []
    pool, pool_rows = None, pool_size(route)
    for chunk in filter(None, sample.chunks(bank.unit, route.block)):
        scores = bank.scores(chunk.z)
        chunks.append((norm(chunk.z), scores, chunk.team, chunk.weight))
        if pool_rows:
            fresh = seeds.generator("pool", rows.device)
            pool = Pool.of(chunk.z[:, 0], pool_rows, route.parts, fresh)
        sums += _observe(chunk.z, bank, chunk.team)
        if parts and chunk.team.rank == 0:
            seen += torch.stack(
                [f(chunk.z, scores, parts) for f in (part_sums, part_variances)], -1
            )
    sums, seen = rows.ranks.sum(sums), rows.ranks.sum(seen)
    terms, (expected, variance, squares) = sums[..., :-3], sums[..., -3:].unbind(-1)
    pairs, eps = u_statistic.pairs(terms), torch.finfo(rows.dtype).eps
    # Rows are summed in the working type, and their sums in the accumulation dtype.
    rounding = eps * squares.sqrt() + torch.finfo(sums.dtype).eps * expected.abs()
    zeta, deviation = u_statistic.estimate(terms), (2 * variance.clamp(min=0)).sqrt() / pairs
    statistic = Statistic(zeta, deviation, _TIE * rounding / pairs, (), rows.dtype)
    estimate = statistic.estimate(u_statistic.standard_error(terms), bank.sigma)
    if parts:
        observed, spread = seen[..., 0] / pairs[:, :1], (2 * seen[..., 1]).sqrt() / pairs[:, :1]
        statistic = Statistic(
            torch.cat([observed, zeta], 1),
            torch.cat([spread, deviation], 1),
            torch.cat([_TIE * eps * spread, statistic.tolerance], 1),
            (*route.parts, *route.bandwidth_parts),
            rows.dtype,
        )
        expected = torch.nn.functional.pad(expected, (len(parts), 0))

    generator = seeds.generator("directions", rows.device, rows.ranks.rank)
    budget, enough = route.n_resamples, route.stop_after or route.n_resamples + 1
    null = torch.full((rows.m, budget), torch.nan, dtype=rows.dtype, device=rows.device)

    def draw(active: Tensor, done: int, count: int) -> Tensor:
        totals = sums.new_full((*expected.shape, count), torch.nan)
        totals[active] = 0
        for r, scores, team, weight in chunks:
            report = share_of(advance, weight * count / budget)
            theirs = bank.sets(active)
            if pool is None:
                some = None if scores is None else scores[active]
                drawn = _redraw(
                    r[active], some, rows.d, theirs, route, count, team, generator, report
                )
                totals[active] += drawn
            elif team.rank == 0:
                totals[active] += pool.redraw(active, r[active, 0], theirs, count, generator)
        resampled = (rows.ranks.sum(totals) - expected[..., None]) / pairs[:, :1, None]
        null[active, done : done + count] = statistic.null(resampled)[active]
        return (null >= statistic.value).sum(-1)

    def round_size(done: int, hits: Tensor) -> int:
        """Without early stopping there is one round. With it, rounds grow by half."""
        return max(enough, done // 2)

    resample_in_rounds(draw, round_size, rows.m, budget, enough, rows.device)
    return Outcome(estimate, statistic.rank(null, stop_after=route.stop_after))


def _observe(z: Tensor, bank: KernelBank, team: Ranks) -> Tensor:
    """The summary of K − K̄ for blocks `(m, blocks, n, d)`, followed by three more sums.

    These are Σ K̄ and Σ Var K over the pairs, which depend on the radii alone, and the sum of the
    squared row sums of K, which sets the size of rounding errors.
    """
    m, blocks, n, d = z.shape
    r = widen(norm(z))
    seen = r.new_zeros(m, len(bank), blocks, n)
    for tile in tiles((z,), bank, team, _margins):
        tile.add_margins(seen, *tile.kept)
    seen = team.sum(seen)

    angles = Angles.of(d, z.dtype, z.device)

    def mean_and_variance(values: Tensor) -> Tensor:
        mean = angles.mean(values)
        return torch.stack([mean, angles.mean((values - mean[..., None]).square_())], -1)

    moments = []
    for zoom, use_expm1 in bank.each():
        grid = Grid.of((r * zoom[:, None, None]).flatten(0, 1), d, z.dtype)
        flags = None if use_expm1 is None else use_expm1.repeat_interleave(blocks)
        tables = angles.table(bank.kernel, grid.nodes, flags, mean_and_variance).unbind(-1)
        moments.append(torch.stack([grid.row_sums(t).view_as(r) for t in tables]))
    expected, variance = torch.stack(moments, 2)
    extra = torch.stack([expected, variance, seen.square()], -1).sum((2, 3))
    return torch.cat([u_statistic.summarise(seen - expected), extra], -1) * (team.rank == 0)


def _margins(values: Tensor) -> tuple[Tensor, ...]:
    return values.sum(-1), values


def _row_sums(values: Tensor) -> tuple[Tensor, ...]:
    return (values.sum(-1),)


def _redraw(
    r: Tensor,
    scores: Tensor | None,
    d: int,
    bank: KernelBank,
    route: Route,
    count: int,
    team: Ranks,
    generator: torch.Generator,
    advance: Advance,
) -> Tensor:
    """The parts' sums and Σ K, for `count` sets of directions at the radii `(m, blocks, n)`."""
    (m, blocks, n), parts = r.shape, route.parts
    size = panel_rows(n, 1, r.device)
    step = chunk_size(blocks * max(n * (d if parts else min(n, d)), 2 * size**2), r.device)
    totals = bank.sigma.new_zeros(m * count, len(parts) + len(bank))
    for job, start in enumerate(range(0, m * count, step)):
        sets = torch.arange(start, min(start + step, m * count), device=r.device) // count
        if team.owns(job):
            job_totals = totals[start : start + step]
            z = _uniform_directions(r[sets], d, generator, in_full=bool(parts))
            for tile in tiles(
                (z,), bank.sets(sets), Ranks(), _row_sums, fused=route.options.compile
            ):
                total = tile.kept[0].sum((-2, -1), dtype=job_totals.dtype)
                job_totals[:, len(parts) :][:, tile.bands].add_(total, alpha=tile.copies)
            if parts:
                job_totals[:, : len(parts)] = part_sums(
                    z, None if scores is None else scores[sets], parts
                )
        advance(len(sets) / (m * count))
    return totals.view(m, count, -1).mT


def _uniform_directions(r: Tensor, d: int, generator: torch.Generator, *, in_full: bool) -> Tensor:
    """Points at the radii `(..., n)` with the inner products of uniform directions in d dimensions.

    n points span only n dimensions. So for d > n, unless the rows are needed `in_full`, this draws
    Bartlett's triangular factor of their Gram matrix, whose cost does not depend on d.
    """
    n = r.shape[-1]
    noise = gaussian_like(r[..., None].expand(*r.shape, d if in_full else min(n, d)), generator)
    if noise.shape[-1] < d:
        host = np.random.default_rng(
            int(torch.randint(2**62, (), generator=generator, device=r.device))
        )
        chi = np.sqrt(host.chisquare(d - np.arange(n), r.shape))
        noise.tril_().diagonal(dim1=-2, dim2=-1).copy_(torch.from_numpy(chi).to(r.dtype))
    return with_radii(r, noise)
