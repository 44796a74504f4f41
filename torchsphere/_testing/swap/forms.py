"""A kernel's sum after a swap, as a quadratic form in the signs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.constants import constants
from ..._base.numerics import gram, norm, widen
from ..._kernels import u_statistic
from ..._kernels.harmonics import Features, Moments
from ..._kernels.parts import Part
from ..pvalue import Statistic
from .fold import Fold
from .signs import OMNIBUS_SIGNS

_TIE = 256  # in roundings of the null standard deviation: 3e-5 of it in float32
CAPPED_GAIN = 1.5


class Forms(NamedTuple):
    """`unit` · (sᵀFs + `linear` · s + `constant`), for m data sets and k kernels.

    Attributes:
        matrix: F, symmetric with a zero diagonal, in blocks `(m, k, submatrices, side, side)`.
        counts: `(m, k)`. False for a kernel whose terms are only rounding.
    """

    matrix: Tensor
    linear: Tensor | None
    constant: Tensor | None
    unit: Tensor
    counts: Tensor | None

    @classmethod
    def of(
        cls,
        matrix: Tensor,
        linear: Tensor | None = None,
        constant: Tensor | None = None,
        *,
        noise: Tensor | None = None,
    ) -> "Forms":
        """Take over a symmetric `matrix`. A kernel with no entry above `noise` is constant."""
        matrix.diagonal(dim1=-2, dim2=-1).zero_()
        # Narrow kernels give tiny entries: bring the largest to 1, and drop subnormal ones.
        limits = torch.finfo(matrix.dtype)
        largest = matrix.amax((-3, -2, -1)).maximum(-matrix.amin((-3, -2, -1)))
        counts = None if noise is None else largest > noise
        if linear is not None:
            largest = largest.maximum(linear.abs().amax(-1))
        if constant is not None:
            largest = largest.maximum(constant.abs())
        largest = largest.clamp(min=limits.tiny)
        torch.hardshrink(matrix.div_(largest[..., None, None, None]), limits.eps**2, out=matrix)
        linear = None if linear is None else linear / largest[..., None]
        constant = None if constant is None else constant / largest
        return cls(matrix, linear, constant, widen(largest), counts)

    def statistic(
        self, observed: Tensor, parts: tuple[Part, ...] = (), capped: bool = False
    ) -> Statistic:
        """From the forms where all signs are +1. Over all swaps they vary by 2‖F‖² + ‖linear‖².

        Under symmetry that is about 6‖F‖². An asymmetry adds to ‖linear‖, and so lowers its own
        z-score. If `capped`, it does that only beyond `CAPPED_GAIN`.
        """
        dtype = self.matrix.dtype
        small = self.matrix.shape[-1] <= OMNIBUS_SIGNS  # a longer sum would round too much
        by_row = norm(self.matrix.flatten(3) if small else self.matrix).flatten(2)
        size = torch.linalg.vector_norm(by_row, dim=-1, dtype=observed.dtype)
        deviation = size.mul_(math.sqrt(2))
        if self.linear is not None:
            exact = deviation.hypot(norm(self.linear))
            deviation = exact.div_(CAPPED_GAIN).maximum(deviation * 3**0.5) if capped else exact
        if self.counts is not None:
            deviation.mul_(self.counts)
        tolerance = deviation.add(observed.abs(), alpha=4 / _TIE) * (_TIE * torch.finfo(dtype).eps)
        return Statistic(observed, deviation, tolerance, parts, dtype, self.unit)


def zeta_forms(fold: Fold, n: int, k: int, weight: float) -> tuple[Forms, Tensor]:
    """ζ̂ₙ(s) = sᵀGs / the number of pairs, at each of the k bandwidths, and its observed values.

    The signs that the first `n` rows do not reach are left out.
    """
    g = fold.matrix[:, :k, : -(-(n - 1) // fold.fine.side), :n, :n]
    # The fold's diagonal holds pairs of rows that always swap together, so no swap changes it.
    constant = g.diagonal(dim1=-2, dim2=-1).sum((-2, -1))
    forms = Forms.of(g.lerp(g.mT, 0.5), constant=constant)
    observed = forms.matrix.sum(-1).sum((-2, -1), dtype=forms.unit.dtype) + constant / forms.unit
    per_pair = weight / u_statistic.pairs(fold.sums[:, :k])
    return forms._replace(unit=forms.unit * per_pair), observed


def omnibus_forms(fold: Fold, n: int, d: int, parts: tuple[Part, ...]) -> Forms:
    """4T(s) = constant + ℓᵀs + sᵀGs, where T is a kernel's plain sum over the pairs."""
    featured = (_terms_from_features(kind, x, len(fold.sums)) for kind, x in fold.moments.items())
    all_g, all_linear = zip(_terms_from_tiles(fold), *featured, strict=True)
    matrix = torch.cat(all_g, 1)[:, :, None, :n, :n]
    linear = None if fold.linear is None else 2 * torch.cat(all_linear, 1)[..., :n]
    # Where G is only rounding, the symmetry leaves that kernel constant.
    noise = _rounding(parts, d, fold.coarse.signs, matrix.dtype, matrix.device)
    return Forms.of(matrix, linear, noise=noise * u_statistic.pairs(fold.sums[:, :1]).sqrt())


def _terms_from_tiles(fold: Fold) -> tuple[Tensor, Tensor]:
    """G and ℓ / 2 of the kernels that the tiles evaluated, folded again to the coarse signs."""
    coarse, (m, kernels) = fold.coarse, fold.matrix.shape[:2]
    g = coarse.total(fold.matrix, 2)
    if coarse.submatrices > 1:  # they go along the diagonal of one matrix
        g = g.movedim(2, -1).diag_embed(dim1=2, dim2=4)
    g = g.reshape(m, kernels, coarse.signs, -1)
    g = g if fold.symmetric else g.lerp(g.mT, 0.5)
    if fold.linear is None:
        return g, g.new_zeros(m, kernels, coarse.signs)
    return g, coarse.total(fold.linear, 1).flatten(2)


def _terms_from_features(kind: Features, moments: Moments, m: int) -> tuple[Tensor, Tensor]:
    """The same for a kernel φ(x)·φ(y). With Δᵢ = φ(xᵢ) − φ(x′ᵢ), Gᵢⱼ is Δᵢ·Δⱼ.

    ℓᵢ / 2 is Δᵢ · Σⱼ (φ(xⱼ) + φ(x′ⱼ)), less the term j = i.
    """
    delta, total, diagonal = kind.finished(moments)
    linear = diagonal[:, None].baddbmm(total[:, None].to(diagonal.dtype), delta.mT, beta=-1)
    signs = delta.shape[1]
    return gram(delta).view(m, -1, signs, signs), linear.view(m, -1, signs)


@constants
def _rounding(
    parts: tuple[Part, ...], d: int, signs: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The most that rounding puts into an entry of each matrix, over the root of all pairs."""
    noise = [math.sqrt(torch.finfo(dtype).eps * part.variance(d)) / signs for part in parts]
    return torch.tensor(noise, dtype=dtype, device=device)
