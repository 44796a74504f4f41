"""The parts' sums over the pairs of some directions, and their variances under symmetry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.numerics import norm, unit_rows, widen
from ..._kernels.bands import zero_own_pairs
from ..._kernels.gegenbauer import coefficients, second_coefficients
from ..._kernels.parts import Part, monic_variance
from ..._kernels.tiles import cosine_tiles


def part_sums(z: Tensor, scores: Tensor | None, parts: Sequence[Part]) -> Tensor:
    """`(m, parts)`, for blocks `(m, blocks, n, d)` whose norms have these `scores`."""
    u, sums = unit_rows(z), {}
    for part in filter(lambda part: part.has_features, parts):
        scale = part.scale(scores)
        sums[part] = part.features.pair_sum(u if scale is None else u * scale[..., None])
    if others := [part for part in parts if part not in sums]:
        sums |= zip(others, _by_pairs(u, scores, others), strict=True)
    return torch.stack([sums[part] for part in parts], 1).sum(-1)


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


def _by_pairs(u: Tensor, scores: Tensor | None, parts: Sequence[Part]) -> Tensor:
    """`(parts, m, blocks)`."""
    (m, blocks, _, d), real = u.shape, norm(u).sign()
    sums, terms = widen(u.new_zeros(len(parts), m * blocks)), []
    for total, part in zip(sums, parts, strict=True):
        for degree, w in part.terms(scores, d):
            terms.append((total, degree, w := (real if w is None else real * w).flatten(0, 1)))
            if constant := coefficients(degree, d)[0]:
                total.add_(_over_pairs(w), alpha=constant / coefficients(degree, d)[degree])
    lower = second_coefficients(d, u.dtype, u.device)
    for rows, columns, cos in cosine_tiles(u.flatten(0, 1)):
        if rows == columns:
            zero_own_pairs(cos, 1)
        square, spare = cos.square(), torch.empty_like(cos)
        for total, degree, w in terms:
            values = cos if degree % 2 else square
            if degree > 2:
                values = torch.add(square, lower[degree], out=spare).mul_(values)
            by_column = (w[:, None, rows] @ values)[:, 0] * w[:, columns]
            total.add_(by_column.sum(-1, dtype=total.dtype), alpha=1 if rows == columns else 2)
    return sums.view(-1, m, blocks)
