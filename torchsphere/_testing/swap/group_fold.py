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
from ..._pairs.bins import BinnedTerms, add_binned_terms
from ..routes.route import Route
from ..sharing import my_strips
from ..units.groups import twins_of_groups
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


def fold_groups(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> tuple[Fold, Tensor | None]:
    """The fold, with every part as if the tiles had given it, and L if the statistic has that."""
    rows, count, k = sample.rows, route.method.signs(route), len(bandwidths)
    kernels, compiled = route.sources(rows.d), route.options.compile
    zeros = functools.partial(torch.zeros, dtype=rows.dtype, device=rows.device)
    has_linear = route.omnibus and not route.options.symmetry.negates
    halves = zeros(3 if has_linear else 1, rows.m, k + len(kernels.tiled), count, count)
    terms = BinnedTerms(*halves) if has_linear else BinnedTerms(halves[0], None, None)
    features = {
        kind: zeros(2, rows.m, len(parts), count, kind.size(rows.d))
        for kind, parts in kernels.featured.items()
    }
    sums, moved = widen(zeros(rows.m, k, u_statistic.SIZE)), zeros(rows.m, count)

    for chunk, groups in _whole_groups(sample, bandwidths.unit, route):
        z, twins = chunk.z, twins_of_groups(chunk, groups, route.options.symmetry, seeds)
        labels = _Labels.of(groups, count)
        by_row = widen(zeros(rows.m, k + 1, z.shape[1]))  # ζ̂'s sums, and then the partners
        for index, share in _blocks(sample, chunk, route, seeds):
            at, (in_groups, signs) = index.device, labels.at(index)
            sides = [x[:, at] if route.block < route.n else x[:, None] for x in (z, twins)]
            polynomials = kernels.polynomials(bandwidths.scores(sides[0]), rows.d)
            for strip in my_strips(sides[0], 2, Ranks(), share_of(advance, share)):
                by_row[:, :k, at] += add_binned_terms(
                    terms, sides, signs, in_groups, bandwidths, polynomials, strip, compiled
                )
            by_row[:, k, at] = widen(_partners(in_groups.device))
        by_group = by_row.new_zeros(rows.m, k + 1, labels.groups.host[-1] + 1)
        add_at(by_group, labels.groups.device, by_row)
        sums += u_statistic.summarise_groups(by_group[:, :k], by_group[0, k])
        add_at(moved, labels.signs.device, (z != twins).any(-1).to(z.dtype))
        _add_features(features, kernels, z, twins, bandwidths.scores(z), labels.signs)

    u_statistic.pairs(sums).clamp_(min=1)  # small blocks may each have held a single group
    # A group that is its own twin has no terms in G or in its row of L. Rounding must not give any.
    moved = moved.sign()[:, None, :, None]
    all_g, all_cross = [terms.g + terms.g.mT], [torch.zeros_like(terms.g)]
    if terms.cross is not None and terms.cross_mirrored is not None:
        all_cross = [terms.cross + terms.cross_mirrored.mT]
    for own, other in features.values():
        delta = own - other
        all_g.append(gram(delta))
        all_cross.append(product(delta, own.add_(other).mT))
    g, cross = torch.cat(all_g, 1) * (moved * moved.mT), torch.cat(all_cross, 1) * moved
    cross.diagonal(dim1=-2, dim2=-1).zero_()
    if not has_linear:
        return Fold(g[:, :, None], sums, None, {}), None
    return Fold(g[:, :, None], sums, cross.sum(-1)[:, :, None], {}), cross


def _whole_groups(sample: Sample, sigma: Tensor, route: Route) -> Iterator[tuple[Chunk, Numbers]]:
    """Whole groups `(m, n, d)` in bandwidths: all at once, or in blocks some at a time."""
    assert sample.units is not None
    rows, count, chunks = sample.rows, sample.units[-1] + 1, 1
    if route.block < route.n:
        height = max(_CHUNK_STEPS * chunk_size(rows.m * rows.d, rows.device), route.block)
        chunks = max(1, min(count // _CHUNK_GROUPS, sample.n // height))
    ends = sample.units.searchsorted(np.arange(chunks + 1) * count // chunks).tolist()
    for i in range(chunks):
        span = BlockRange(i, 1, ends[i + 1] - ends[i], ends[i])
        z, *twins = sample.scaled(span.span, sigma)
        given = twins[0] if twins else None
        chunk = Chunk(span, z, given, Ranks(), span.size / sample.n)
        yield chunk, Numbers.of(sample.units[span.span], z)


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
