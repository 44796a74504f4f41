"""Every kernel's sum over the pairs of many sets of directions, and its variance under symmetry.

The resamples of one data set share their radii. So all that depends on those, the weights of the
pairs and two terms of their distances, is made once for a strip of the matrix and then reused.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._base.numerics import norm, product, unit_rows, widen
from ..._base.workspace import chunk_size, tile_rows
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import coefficients
from ..._kernels.parts import Part, monic_variance


def part_sums(
    u: Tensor,
    r: Tensor,
    scores: Tensor | None,
    parts: Sequence[Part],
    bandwidths: BandwidthSet | None = None,
) -> Tensor:
    """The parts' sums over i ≠ j, and then Σ K at any bandwidths, `(m, count, kernels)`.

    `u` is directions `(m, count, n, d)`, at the radii `(m, n)` that have these `scores`.
    """
    (m, count, _, d), real = u.shape, r.sign()
    sums = widen(u.new_zeros(m, count, len(parts) + len(bandwidths or ())))

    # A polynomial's sum is made of Σ wᵢ wⱼ cᵖ, for the powers p of the cosine.
    by_power: dict[int, list[tuple[int, float, Tensor]]] = {}
    for i, part in enumerate(parts):
        if not part.degree:
            sums[..., i] = part.features.pair_sum(u)
        for degree, w in part.terms(scores, d) if part.degree else ():
            polynomial, weight = coefficients(degree, d), real if w is None else real * w
            for power in range(degree, -1, -2):
                factor = polynomial[power] / polynomial[degree]
                by_power.setdefault(power, []).append((i, factor, weight))
    weights = {p: torch.stack([w for *_, w in terms], 1) for p, terms in by_power.items()}

    raw = {p: sums.new_zeros(m, count, w.shape[1]) for p, w in weights.items()}
    if 0 in raw:
        raw[0] += _over_pairs(weights.pop(0))[:, None]
    if 1 in raw:  # which needs no pairs
        w = weights.pop(1)[:, None]
        raw[1] += widen(norm(product(w, u))).square() - widen(w).square().sum(-1)
    _add_strips(raw, sums[..., len(parts) :], u, r, weights, bandwidths)

    for power, terms in by_power.items():
        for (i, factor, _), total in zip(terms, raw[power].unbind(-1), strict=True):
            sums[..., i].add_(total, alpha=factor)
    return sums


def _add_strips(
    raw: dict[int, Tensor],
    kernels: Tensor,
    u: Tensor,
    r: Tensor,
    weights: dict[int, Tensor],
    bandwidths: BandwidthSet | None,
) -> None:
    """A strip is a few rows against all from them on. Few resamples at a time stay in the cache."""
    (m, count, n, _), device = u.shape, u.device
    height = min(
        tile_rows(device) // 8, max(tile_rows(device) // 32, n // 8), chunk_size(4 * n, device)
    )
    for start in range(0, n - 1, height):
        rows, columns = slice(start, start + height), slice(start, n)
        a, b = r[:, None, rows, None], r[:, None, None, columns]
        twice = torch.full_like((a * b)[0, 0], 2).triu_(1)
        of_pairs = {
            p: (w[..., rows, None] * w[..., None, columns] * twice).flatten(2).mT
            for p, w in weights.items()
        }
        if bandwidths is not None:
            scale = bandwidths.kernel.scale
            squares, products = scale * (a * a + b * b), -2 * scale * a * b
        step = chunk_size(6 * m * twice.numel(), device)
        for first in range(0, count, step):
            some = slice(first, first + step)
            cosines = product(u[:, some, rows], u[:, some, columns].mT)
            if bandwidths is not None:
                q = torch.addcmul(squares, products, cosines)
                for k, values in enumerate(_each(bandwidths, q)):
                    kernels[:, some, k] += product(values.flatten(2), twice.view(-1, 1))[..., 0]
            powers = cosines = cosines.flatten(2)
            for p in range(2, max(weights, default=0) + 1):
                powers = cosines * cosines if p == 2 else powers.mul_(cosines)
                if p in of_pairs:
                    raw[p][:, some] += product(powers, of_pairs[p])


def _each(bandwidths: BandwidthSet, q: Tensor) -> Iterator[Tensor]:
    """`bandwidths.values`, by a quicker way if each bandwidth is half the one before."""
    if bandwidths.halving:
        return bandwidths.kernel.halvings(q, len(bandwidths))
    return bandwidths.values(q)


def part_variances(z: Tensor, scores: Tensor | None, parts: Sequence[Part]) -> Tensor:
    """Those of each part's terms, summed over the pairs, `(m, parts)`."""
    real, d, sums = norm(unit_rows(z)).sign(), z.shape[-1], []
    for part in parts:
        terms = (
            _over_pairs(real if w is None else real * w * w)
            * (monic_variance(degree, d) if degree else part.variance(d))
            for degree, w in part.terms(scores, d)
        )
        sums.append(torch.stack([*terms]).sum((0, -1)))
    return torch.stack(sums, 1)


def _over_pairs(w: Tensor) -> Tensor:
    """Σ wᵢ wⱼ over i ≠ j."""
    return widen(w).sum(-1).square() - widen(w).square().sum(-1)
