"""The rotation test of groups: every resample turns each group anew, as a whole.

T_gh is a kernel's sum between the bundles g and h, less its mean over all rotations. As in the swap
test of groups, Σ T is divided by its own deviation √(2 Σ T²).
"""

import torch
from torch import Tensor

from ..._base.numerics import gram, norm, product, unit_rows, widen
from ..._base.progress import Advance
from ..._base.seeds import Seeds
from ..._base.workspace import chunk_size, panel_rows
from ..._data.bundles import Bundles
from ..._data.groups import Numbers
from ..._data.sample import Sample
from ..._kernels import u_statistic
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import coefficients
from ..._kernels.harmonics import Axes
from ..._kernels.interpolation import Grid
from ..._kernels.quadrature import Angles
from ..._pairs.bins import between_bins
from ..pvalue import Outcome, Statistic
from ..routes.route import Route
from .resamples import rank_among

_TIE = 1e-5  # of a deviation


def group_rotation_test(
    sample: Sample, bandwidths: BandwidthSet, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    assert sample.units is not None
    assert sample.order is not None
    (z,), k = sample.scaled(slice(0, sample.n), bandwidths.unit), len(bandwidths)
    (m, n, d), labels = z.shape, sample.rows.only(sample.order).groups
    assert labels is not None
    members = Bundles.in_turn(labels).members(z)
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

    groups, generator = Numbers.of(sample.units, z), seeds.generator("rotations", z.device)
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
    terms = [
        (i, degree, members * (r.sign() if w is None else r.sign() * w))
        for i, part in enumerate(parts)
        if part.degree
        for degree, w in part.terms(scores, d)
    ]
    weighted = [(degree, w) for _, degree, w in terms]
    found = between_bins(
        (u * r[..., None])[:, 0], bandwidths, members, weighted, route.options.compile
    )
    sums = torch.nn.functional.pad(found[:, :k], (0, 0, 0, 0, len(parts), 0))
    for (i, degree, w), less_constant in zip(terms, found[:, k:].unbind(1), strict=True):
        sizes, polynomial = widen(w).sum(-1, keepdim=True), coefficients(degree, d)
        sums[:, i] += less_constant + polynomial[0] / polynomial[degree] * sizes * sizes.mT
    for i, part in enumerate(parts):
        if not part.degree:
            features = [product(members, x) for x in Axes().features(u[:, 0])]
            sums[:, i] = gram(torch.cat(features, -1))
    return sums
