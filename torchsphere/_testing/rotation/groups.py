"""The rotation test of groups: every resample turns each group anew, as a whole.

T_gh is a kernel's sum between the bundles g and h, less its mean over all rotations. As in the swap
test of groups, Σ T is divided by its own deviation √(2 Σ T²).
"""

from collections import defaultdict

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..._base.distributed import Ranks
from ..._base.numerics import gram, norm, product, unit_rows, widen
from ..._base.progress import Advance
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size, panel_rows
from ..._data.groups import Numbers, from_zero, on_device
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import coefficients
from ..._kernels.harmonics import Axes
from ..._kernels.interpolation import Grid
from ..._kernels.quadrature import Angles
from ..._pairs.tiles import tiles
from ..pvalue import Outcome, Statistic
from ..routes.route import Route
from .resamples import rank_among

ROTATION_BUNDLES = 64
_TIE = 1e-5  # of a deviation


def group_rotation_test(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    assert sample.groups is not None
    (z,), k = sample.scaled(slice(0, sample.n), bandwidths.unit), len(bandwidths)
    (m, n, d), members = z.shape, _members(sample, route, z)
    u, scores = unit_rows(z)[:, None], bandwidths.scores(z[:, None])
    apart = 1 - torch.eye(len(members), dtype=z.dtype, device=z.device)
    r = norm(z)[:, None] * norm(u).sign()
    expected = _mean_kernels(r[:, 0], d, bandwidths, members)

    def between(u: Tensor, sets: Tensor) -> Tensor:
        some, theirs = None if scores is None else scores[sets], bandwidths.sets(sets)
        sums = _kernel_sums(u, r[sets], some, theirs, members, route)
        sums[:, -k:] -= expected[sets]
        return sums * apart

    sizes = widen(members.sum(1))
    partners, seen = sizes * (n - sizes), between(u, torch.arange(m, device=z.device))
    observed, deviation = (x / partners.sum() for x in _sum_and_deviation(seen))
    zeta = Statistic(observed[:, -k:], deviation[:, -k:], _TIE * deviation[:, -k:], (), z.dtype)
    error = u_statistic.standard_error(u_statistic.summarise_groups(seen[:, -k:].sum(-1), partners))
    parts = (*route.parts, *route.bandwidth_parts)
    statistic = (
        Statistic(observed, deviation, _TIE * deviation, parts, z.dtype) if route.omnibus else zeta
    )

    groups, generator = Numbers.of(sample.groups, z), seeds.generator("rotations", z.device)
    held = max(n * d, 2 * panel_rows(n, 1, z.device) ** 2, 2 * len(parts) * len(members) * n)

    def resampled(active: Tensor, count: int) -> Tensor:
        zscores = []
        for sets in active.repeat_interleave(count).split(chunk_size(held, z.device)):
            turned = route.options.symmetry.draw_groups(u[sets], groups, generator)
            zscores.append(torch.div(*_sum_and_deviation(between(turned, sets))).nan_to_num(0))
            advance(len(sets) / (m * route.n_resamples))
        sums = observed.new_zeros(*observed.shape, count)
        sums[active] = torch.cat(zscores).view(len(active), count, -1).mT
        return sums * deviation[..., None]

    return Outcome(zeta.estimate(error, bandwidths.sigma), rank_among(statistic, resampled, route))


def _members(sample: Sample, route: Route, like: Tensor) -> Tensor:
    """One-hot `(bundles, n)`. They follow the caller's labels, so that no seed changes them."""
    assert sample.order is not None
    assert route.units.groups is not None
    labels = from_zero(route.units.groups[sample.order[0].numpy(force=True)])
    return one_hot(on_device(labels % ROTATION_BUNDLES, like)).T.to(like.dtype)


def _sum_and_deviation(between: Tensor) -> tuple[Tensor, Tensor]:
    return between.sum((-2, -1)), norm(between.flatten(-2)) * 2**0.5


def _mean_kernels(r: Tensor, d: int, bandwidths: BandwidthSet, members: Tensor) -> Tensor:
    """Σ K̄ between the bundles, `(m, k, bundles, bundles)`. The parts have mean zero."""
    angles, sums = Angles.of(d, r.dtype, r.device), []
    for zoom, use_expm1 in bandwidths.each():
        grid = Grid.of(widen(r) * zoom[:, None], d, r.dtype)
        basis = widen(members) @ grid.basis
        sums.append(basis @ angles.table(bandwidths.kernel, grid.nodes, use_expm1) @ basis.mT)
    return torch.stack(sums, 1)


def _kernel_sums(
    u: Tensor,
    r: Tensor,
    scores: Tensor | None,
    bandwidths: BandwidthSet,
    members: Tensor,
    route: Route,
) -> Tensor:
    """The parts' sums and then Σ K between each two bundles, for directions `(m, 1, n, d)`."""
    parts, k, d = route.parts, len(bandwidths), u.shape[-1]
    sums = widen(u.new_zeros(len(u), len(parts) + k, len(members), len(members)))
    # For each band of the tiles: the kernels that it adds to, and their weights by bundle.
    terms = defaultdict[int, list[tuple[int, Tensor]]](list)
    for i, part in enumerate(parts):
        if not part.degree:
            sums[:, i] = gram(
                torch.cat([product(members, x) for x in Axes().features(u[:, 0])], -1)
            )
        for degree, w in part.terms(scores, d) if part.degree else ():
            terms[degree].append((i, w := members * (r.sign() if w is None else r.sign() * w)))
            sizes, polynomial = widen(w).sum(-1, keepdim=True), coefficients(degree, d)
            sums[:, i] += polynomial[0] / polynomial[degree] * sizes * sizes.mT  # not in the tiles
    bands = [[(len(parts) + i, members)] for i in range(k)] + [*terms.values()]

    polynomials = [[(degree, None)] for degree in terms]
    for tile in tiles(
        (u * r[..., None],),
        bandwidths,
        Ranks(),
        _whole,
        polynomials=polynomials,
        fused=route.options.compile,
    ):
        for band, values in zip(bands[tile.bands], tile.kept[0][:, :, 0].unbind(1), strict=True):
            for i, w in band:
                left = w.narrow(-1, tile.row, values.shape[1])
                right = w.narrow(-1, tile.column, values.shape[2])
                sums[:, i].add_(left @ values @ right.mT, alpha=tile.copies)
    return sums.lerp(sums.mT, 0.5)


def _whole(values: Tensor) -> tuple[Tensor]:
    return (values,)
