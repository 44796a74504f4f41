"""The fold of rows that come in groups.

Between the rows of two signs g ≠ h, a kernel's sum after the swaps s is, up to a constant, ¼ of

    T_gh(s) = L_gh s_g + L_hg s_h + G_gh s_g s_h

Studentising needs each T_gh, so this keeps all of L, and not only its row sums.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.numerics import add_at, gram, product, unit_rows, widen
from ..._base.progress import Advance, share_of
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size
from ..._data.groups import Numbers, stacks
from ..._data.sample import BlockRange, Chunk, Sample, block_ranges
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.harmonics import Features
from ..._kernels.parts import PartSources
from ..._pairs.tiles import count_tiles, paired_terms, tiles
from ..routes.route import Route
from .fold import Fold

_CHUNK_STEPS, _CHUNK_GROUPS = 4, 8  # a chunk has at least so many working sets, and so many groups


class _Labels(NamedTuple):
    """The group and the sign of each row."""

    groups: Numbers
    signs: Numbers

    @classmethod
    def of(cls, groups: Numbers, count: int) -> "_Labels":
        """Consecutive groups get as many of `count` signs as they can, in consecutive rows."""
        first, several = int(groups.host[0]), int(np.ptp(groups.host)) + 1

        def signs(x: Any) -> Any:
            return x % count if several < count else (x - first) * count // several

        return cls(
            Numbers(groups.host - first, groups.device - first), Numbers(*map(signs, groups))
        )

    def at(self, index: Numbers) -> "_Labels":
        return _Labels(*(Numbers(x.host[index.host], x.device[index.device]) for x in self))


class _Panel(NamedTuple):
    """The rows on one side of a tile, `(blocks, size)`.

    Attributes:
        signs, span: the ranges that their signs and their groups lie in.
        has: `(blocks, size, signs)`, 1 where a row has a sign.
    """

    signs: slice
    has: Tensor
    groups: Tensor
    span: range


def fold_groups(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> tuple[Fold, Tensor | None]:
    """The fold, with every part as if the tiles had given it, and L if the statistic has that."""
    rows, count, k = sample.rows, route.method.signs(route), len(bandwidths)
    kernels = route.sources(rows.d)
    zeros = functools.partial(torch.zeros, dtype=rows.dtype, device=rows.device)
    linear = route.omnibus and not route.options.symmetry.negates
    terms = zeros(3 if linear else 1, rows.m, k + len(kernels.tiled), count, count)
    features = {
        kind: zeros(2, rows.m, len(parts), count, kind.size(rows.d))
        for kind, parts in kernels.featured.items()
    }
    sums, moved = widen(zeros(rows.m, k, u_statistic.SIZE)), zeros(rows.m, count)

    for chunk in _whole_groups(sample, bandwidths.unit, route):
        assert chunk.groups is not None
        z, twins = chunk.z, route.units.twins(chunk, route.options.symmetry, seeds)
        labels = _Labels.of(chunk.groups, count)
        by_row = widen(zeros(rows.m, k + 1, z.shape[1]))  # ζ̂'s sums, and then the partners
        for index, share in _blocks(sample, chunk, route, seeds):
            at, in_blocks = index.device, labels.at(index)
            sides = [x[:, at] if route.block < route.n else x[:, None] for x in (z, twins)]
            found = _add_tiles(terms, sides, in_blocks, bandwidths, route, share_of(advance, share))
            by_row[:, :k, at] = found[:, :k]
            by_row[:, k, at] = widen(_partners(in_blocks.groups.device))
        by_group = by_row.new_zeros(rows.m, k + 1, labels.groups.host[-1] + 1)
        add_at(by_group, labels.groups.device, by_row)
        sums += u_statistic.summarise_groups(by_group[:, :k], by_group[0, k])
        add_at(moved, labels.signs.device, (z != twins).any(-1).to(z.dtype))
        _add_features(features, kernels, z, twins, bandwidths.scores(z), labels.signs)

    u_statistic.pairs(sums).clamp_(min=1)  # small blocks may each have held a single group
    # A group that is its own twin has no terms in G or in its row of L. Rounding must not give any.
    moved = moved.sign()[:, None, :, None]
    all_g = [terms[0] + terms[0].mT]
    all_cross = [terms[1] + terms[2].mT if linear else 0 * terms[0]]
    for own, other in features.values():
        delta = own - other
        all_g.append(gram(delta))
        all_cross.append(product(delta, own.add_(other).mT))
    g, cross = torch.cat(all_g, 1) * (moved * moved.mT), torch.cat(all_cross, 1) * moved
    cross.diagonal(dim1=-2, dim2=-1).zero_()
    if not linear:
        return Fold(g[:, :, None], sums, None, {}), None
    return Fold(g[:, :, None], sums, cross.sum(-1)[:, :, None], {}), cross


def _whole_groups(sample: Sample, sigma: Tensor, route: Route) -> Iterator[Chunk]:
    """Whole groups `(m, n, d)` in bandwidths: all at once, or in blocks some at a time."""
    assert sample.groups is not None
    rows, count, chunks = sample.rows, sample.groups[-1] + 1, 1
    if route.block < route.n:
        height = max(_CHUNK_STEPS * chunk_size(rows.m * rows.d, rows.device), route.block)
        chunks = max(1, min(count // _CHUNK_GROUPS, sample.n // height))
    ends = sample.groups.searchsorted(np.arange(chunks + 1) * count // chunks).tolist()
    for i in range(chunks):
        span = BlockRange(i, 1, ends[i + 1] - ends[i], ends[i])
        z, *twins = sample.scaled(span.span, sigma)
        given = twins[0] if twins else None
        yield Chunk(
            span, z, given, Ranks(), span.size / sample.n, Numbers.of(sample.groups[span.span], z)
        )


def _blocks(
    sample: Sample, chunk: Chunk, route: Route, seeds: Seeds
) -> Iterator[tuple[Numbers, float]]:
    """The rows `(blocks, size)` that are compared with each other, and their share of the work."""
    n = chunk.range.size
    if route.block == route.n:
        yield (
            Numbers(np.arange(n)[None], torch.arange(n, device=chunk.z.device)[None]),
            chunk.weight,
        )
        return
    order = seeds.on_the_host("blocks", chunk.range.first).permutation(n)
    for block in np.split(order, range(route.block, n, route.block)):
        block.sort()
    both = Numbers.of(order, chunk.z)
    for blocks in block_ranges(n, route.block, sample.rows):
        index = Numbers(*(x[blocks.span].reshape(blocks.blocks, -1) for x in both))  # type: ignore[arg-type]
        yield index, index.host.size / sample.n


def _partners(groups: Tensor) -> Tensor:
    """For each row of some sorted blocks, how many rows of other groups are in its block."""
    own = torch.searchsorted(groups, groups, right=True) - torch.searchsorted(groups, groups)
    return groups.shape[1] - own


def _add_tiles(
    terms: Tensor,
    sides: list[Tensor],
    labels: _Labels,
    bandwidths: BandwidthSet,
    route: Route,
    advance: Advance,
) -> Tensor:
    """Add the halves of G, L and Lᵀ on and above the diagonal. Return ζ̂'s row sums.

    The rows are sorted by their signs, so that a tile meets few of those.
    """
    z, kernels = sides[0], terms.shape[2]

    @functools.cache
    def panel(start: int, size: int) -> _Panel:
        rows = slice(start, start + size)
        groups, signs = (x.host[:, rows] for x in labels)
        met = slice(int(signs.min()), int(signs.max()) + 1)
        has = labels.signs.device[:, rows, None] == torch.arange(
            met.start, met.stop, device=z.device
        )
        span = range(groups.min(), groups.max() + 1)
        return _Panel(met, has.to(z.dtype), labels.groups.device[:, rows], span)

    row_sums = widen(z.new_zeros(len(z), kernels, *z.shape[1:3]))
    reduce = _all_terms if len(terms) > 1 else _quadratic_terms
    step = 1 / (kernels * count_tiles(z.shape[2], 2, z.device))
    polynomials = route.sources(z.shape[-1]).polynomials(bandwidths.scores(z), z.shape[-1])
    for tile in tiles(
        sides, bandwidths, Ranks(), reduce, polynomials=polynomials, fused=route.options.compile
    ):
        g, (_, bands, _, height, width) = tile.kept[0], tile.kept[0].shape
        top, side = panel(tile.row, height), panel(tile.column, width)
        if side.span.start < top.span.stop and top.span.start < side.span.stop:
            apart = (top.groups[..., None] != side.groups[:, None]).to(z.dtype)
            for values in tile.kept:
                values.mul_(apart)
        by_sign = torch.stack([top.has.mT @ values for values in tile.kept])
        target = terms[:, :, tile.bands, top.signs, side.signs]
        target.add_((by_sign @ side.has).sum(3), alpha=tile.copies / 2)
        if (tile.bands.start or 0) < len(bandwidths):  # only ζ̂ needs these
            tile.add_margins(row_sums, g.sum(-1), g)
        advance(step * bands)
    return row_sums


def _add_features(
    features: dict[Features, Tensor],
    kernels: PartSources,
    z: Tensor,
    twins: Tensor,
    scores: Tensor | None,
    signs: Numbers,
) -> None:
    """Add up those of the rows and of the twins that have each sign."""
    for kind, sums in features.items():
        scale = kernels.scales(kind, scores)
        width = 2 * sums[0, ..., 0, 0].numel() * kind.width(z.shape[-1])
        step = chunk_size(width, z.device)
        for whole in stacks(signs, width, sums[..., 0, :].numel()):
            for rows, real in zip(
                whole.rows.split(step, 1), whole.real.split(step, 1), strict=True
            ):
                stack = whole._replace(rows=rows, real=real)
                u = unit_rows(torch.stack([stack.take(z), stack.take(twins)]))[:, :, None]
                u = u if scale is None else u * stack.take(scale[..., None])
                sums[..., whole.groups, :] += kind.summed(u)


def _quadratic_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    return paired_terms(xx, xt, tx, tt)[:1]


def _all_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, ...]:
    """G, L and Lᵀ, from the kernel between rows x and twins t."""
    g, against_twins = paired_terms(xx, xt, tx, tt)
    return g, g.add(against_twins, alpha=2), g.add(tx - tt, alpha=2)
