"""The fold of rows that come in groups.

Between the rows of two signs g ≠ h, a kernel's sum after the swaps s is, up to a constant, ¼ of

    T_gh(s) = L_gh s_g + L_hg s_h + G_gh s_g s_h

Studentising needs each T_gh, so this keeps all of L, and not only its row sums.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import add_at, unit_rows, widen
from ..._base.progress import Advance, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size
from ..._data.arrays import Array
from ..._data.groups import on_device, stacks
from ..._data.sample import BlockRange, Chunk, Sample, block_ranges
from ..._kernels import u_statistic
from ..._kernels.bandwidth import KernelBank
from ..._kernels.harmonics import Features
from ..._kernels.tiles import count_tiles, paired_terms, tiles
from ..routes.route import Route
from ..units.groups import signs_of
from ..units.rows import Units
from .fold import Fold
from .kernels import Kernels

_SLAB_STEPS, _SLAB_GROUPS = 4, 8  # a slab has at least so many working sets, and so many groups


class _Labels(NamedTuple):
    """The group and the sign of each row."""

    groups: Array
    signs: Array


class _Panel(NamedTuple):
    """The rows on one side of a tile, `(blocks, size)`.

    Attributes:
        signs, span: the ranges that their signs and their groups lie in.
        places: each row's number among those signs, counted on through the blocks.
        has: `(blocks, size, signs)`, 1 where a row has a sign.
    """

    signs: slice
    places: Tensor
    has: Tensor
    groups: Tensor
    span: range


def fold_groups(
    sample: Sample, bank: KernelBank, route: Route, units: Units, seeds: Seeds, advance: Advance
) -> Fold:
    """Sum the pairs between groups. The fold has all `Kernels` as if the tiles had given them."""
    rows, count, k = sample.rows, route.method.signs(route), len(bank)
    kernels = Kernels.of(route, rows.d)
    zeros = functools.partial(torch.zeros, dtype=rows.dtype, device=rows.device)
    linear = route.omnibus and not route.options.symmetry.negates
    terms = zeros(3 if linear else 1, rows.m, k + len(kernels.tiled), count, count)
    features = {
        kind: zeros(2, rows.m, len(parts), count, kind.size(rows.d))
        for kind, parts in kernels.featured.items()
    }
    sums, moved = widen(zeros(rows.m, k, u_statistic.SIZE)), zeros(rows.m, count)

    for slab in _slabs(sample, bank.unit, route):
        assert slab.groups is not None
        z, twins = slab.z, units.twins(slab, route.options.symmetry, seeds)
        labels = _Labels(slab.groups - slab.groups[0], signs_of(slab.groups, count))
        row_sums, partners = widen(zeros(rows.m, k, z.shape[1])), np.zeros(z.shape[1])
        for index, share in _blocks(sample, slab, route, seeds):
            at, in_blocks = on_device(index, z), _Labels(*(x[index] for x in labels))
            sides = [x[:, at] if route.block < route.n else x[:, None] for x in (z, twins)]
            found = _add_tiles(terms, sides, in_blocks, bank, route, share_of(advance, share))
            row_sums[:, :, at], partners[index] = found[:, :k], _partners(in_blocks.groups)
        of_groups = on_device(np.bincount(labels.groups, partners).astype(np.int64), z)
        by_group = add_at(
            row_sums.new_zeros(rows.m, k, len(of_groups)), on_device(labels.groups, z), row_sums
        )
        sums += u_statistic.summarise_groups(by_group, widen(of_groups))
        add_at(moved, on_device(labels.signs, z), (z != twins).any(-1).to(z.dtype))
        _add_features(features, kernels, z, twins, bank.scores(z), labels.signs)

    u_statistic.pairs(sums).clamp_(min=1)  # small blocks may each have held a single group
    # A group that is its own twin has no terms in G or in its row of L. Rounding must not give any.
    moved = moved.sign()[:, None, :, None]
    all_g = [terms[0] + terms[0].mT]
    all_cross = [terms[1] + terms[2].mT if linear else 0 * terms[0]]
    for own, other in features.values():
        delta = own - other
        all_g.append(delta @ delta.mT)
        all_cross.append(delta @ own.add_(other).mT)
    g, cross = torch.cat(all_g, 1) * (moved * moved.mT), torch.cat(all_cross, 1) * moved
    cross.diagonal(dim1=-2, dim2=-1).zero_()
    if not linear:
        return Fold(g[:, :, None], sums, None, {})
    return Fold(g[:, :, None], sums, cross.sum(-1)[:, :, None], {}, cross)


def _slabs(sample: Sample, sigma: Tensor, route: Route) -> Iterator[Chunk]:
    """Whole groups `(m, n, d)` in bandwidths: all at once, or in blocks some at a time."""
    assert sample.groups is not None
    rows, count, slabs = sample.rows, sample.groups[-1] + 1, 1
    if route.block < route.n:
        height = max(_SLAB_STEPS * chunk_size(rows.m * rows.d, rows.device), route.block)
        slabs = max(1, min(count // _SLAB_GROUPS, sample.n // height))
    ends = sample.groups.searchsorted(np.arange(slabs + 1) * count // slabs).tolist()
    for i in range(slabs):
        span = BlockRange(i, 1, ends[i + 1] - ends[i], ends[i])
        z, *twins = sample.scaled(span.span, sigma)
        given = twins[0] if twins else None
        yield Chunk(span, z, given, Ranks(), span.size / sample.n, sample.groups[span.span])


def _blocks(
    sample: Sample, slab: Chunk, route: Route, seeds: Seeds
) -> Iterator[tuple[Array, float]]:
    """The rows `(blocks, size)` that are compared with each other, and their share of the work."""
    n = slab.range.size
    if route.block == route.n:
        yield np.arange(n)[None], slab.weight
        return
    order = np.random.default_rng(seeds.branch("blocks", slab.range.first).root).permutation(n)
    for blocks in block_ranges(n, route.block, sample.rows):
        index = np.sort(order[blocks.span].reshape(blocks.blocks, -1))
        yield index, index.size / sample.n


def _partners(groups: Array) -> Array:
    """For each row of some blocks, how many rows of other groups are in its block."""
    keys = groups + (groups.max() + 1) * np.arange(len(groups))[:, None]
    _, which, counts = np.unique(keys.flatten(), return_inverse=True, return_counts=True)
    return np.asarray(groups.shape[1] - counts[which].reshape(groups.shape))


def _add_tiles(
    terms: Tensor,
    sides: list[Tensor],
    labels: _Labels,
    bank: KernelBank,
    route: Route,
    advance: Advance,
) -> Tensor:
    """Add the halves of G, L and Lᵀ on and above the diagonal. Return ζ̂'s row sums.

    The rows are sorted by their signs, so that a tile meets few of those.
    """
    z, kernels = sides[0], terms.shape[2]
    groups, signs = (on_device(x, z) for x in labels)

    @functools.cache
    def panel(start: int, size: int) -> _Panel:
        some_groups, some_signs = (x[:, start : start + size] for x in labels)
        low, count = int(some_signs.min()), int(np.ptp(some_signs)) + 1
        among = signs[:, start : start + size] - low
        places = among + count * torch.arange(len(among), device=z.device)[:, None]
        has = (among[..., None] == torch.arange(count, device=z.device)).to(z.dtype)
        span = range(some_groups.min(), some_groups.max() + 1)
        return _Panel(
            slice(low, low + count), places.flatten(), has, groups[:, start : start + size], span
        )

    row_sums = widen(z.new_zeros(len(z), kernels, *z.shape[1:3]))
    reduce = _all_terms if len(terms) > 1 else _quadratic_terms
    step = 1 / (kernels * count_tiles(z.shape[2], 2, z.device))
    zonal = Kernels.of(route, z.shape[-1]).zonal(bank.scores(z), z.shape[-1])
    for tile in tiles(sides, bank, Ranks(), reduce, zonal=zonal, fused=route.options.compile):
        g, (m, bands, blocks, height, width) = tile.kept[0], tile.kept[0].shape
        top, side = panel(tile.row, height), panel(tile.column, width)
        if side.span.start < top.span.stop and top.span.start < side.span.stop:
            apart = (top.groups[..., None] != side.groups[:, None]).to(z.dtype)
            for values in tile.kept:
                values.mul_(apart)
        by_sign = z.new_zeros(len(terms), m, bands, blocks, top.has.shape[-1], width)
        for sums, values in zip(by_sign, tile.kept, strict=True):
            add_at(sums.flatten(2, 3), top.places, values.flatten(2, 3), -2)
        target = terms[:, :, tile.bands, top.signs, side.signs]
        target.add_((by_sign @ side.has).sum(3), alpha=tile.copies / 2)
        if (tile.bands.start or 0) < len(bank):  # only ζ̂ needs these
            tile.add_margins(row_sums, g.sum(-1), g)
        advance(step * bands)
    return row_sums


def _add_features(
    features: dict[Features, Tensor],
    kernels: Kernels,
    z: Tensor,
    twins: Tensor,
    scores: Tensor | None,
    signs: Array,
) -> None:
    """Add up those of the rows and of the twins that have each sign."""
    width = 2 * len(z) * z.shape[-1]
    least = max((sums[..., 0, :].numel() for sums in features.values()), default=0)
    scales = {kind: kernels.scales(kind, scores) for kind in features}
    for whole in stacks(signs, width, z.device, least) if features else ():
        step, which = chunk_size(width, z.device), on_device(whole.groups, z)
        for start in range(0, whole.rows.shape[1], step):
            stack = whole._replace(rows=whole.rows[:, start : start + step])
            u = unit_rows(torch.stack([stack.take(z), stack.take(twins)]))[:, :, None]
            for kind, sums in features.items():
                scale = scales[kind]
                sums[..., which, :] += kind.summed(
                    u if scale is None else u * stack.take(scale[..., None])
                )


def _quadratic_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    return paired_terms(xx, xt, tx, tt)[:1]


def _all_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    """G, L and Lᵀ, from the kernel between rows x and twins t."""
    g, against_twins = paired_terms(xx, xt, tx, tt)
    return g, g.add(against_twins, alpha=2), g.add(tx - tt, alpha=2)
