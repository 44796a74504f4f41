"""Every kernel's sum over the pairs of many sets of directions, and its variance under symmetry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.numerics import norm, product, unit_rows, widen
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import coefficients
from ..._kernels.parts import Part, monic_variance
from ..._pairs.backends import PYTORCH, Backend


def part_sums(
    u: Tensor,
    r: Tensor,
    scores: Tensor | None,
    parts: Sequence[Part],
    bandwidths: BandwidthSet | None = None,
    backend: Backend = PYTORCH,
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

    higher = {power: w for power, w in weights.items() if power > 1}
    sums[..., len(parts) :], raw = backend.totals(u, r, higher, bandwidths)
    if 0 in weights:  # these two need no pairs
        raw[0] = _over_pairs(weights[0])[:, None]
    if 1 in weights:
        w = weights[1][:, None]
        raw[1] = widen(norm(product(w, u))).square() - widen(w).square().sum(-1)

    for power, terms in by_power.items():
        for (i, factor, _), total in zip(terms, raw[power].unbind(-1), strict=True):
            sums[..., i].add_(total, alpha=factor)
    return sums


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
