"""The swap test: every resample is a quadratic form sᵀFs in the fold F, for signs s.

In the dense code of docs/method.md, `Forms` stands for the resamples in `swap_pvalue`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.caching import constants
from ...base.numerics import norm, widen
from ...base.progress import Advance
from ...base.seeds import Seeds
from ...base.workspace import chunk_size, panel_rows
from ...data.sample import Sample
from ...kernel.bandwidth import KernelBank
from ...kernel.parts import RADIAL, Part
from .. import u_statistic
from ..pvalue import Outcome, Statistic
from ..route import Route
from ..units import ROWS, Units
from .fold import Fold
from .group_fold import fold_groups

_TIE = 256  # in roundings of the null standard deviation: 3e-5 of it in float32
_LEAST_VARIANCE = 0.01  # of a resample, as a share of the mean


class Forms(NamedTuple):
    """`unit` · sᵀFs + `constant`, for m data sets and k kernels.

    Attributes:
        matrix: F, as its diagonal blocks `(m, k, submatrices, side, side)`.
    """

    matrix: Tensor
    unit: Tensor
    constant: Tensor

    @classmethod
    def of(
        cls, matrix: Tensor, unit: Tensor | float = 1.0, constant: Tensor | None = None
    ) -> "Forms":
        """Take over a symmetric `matrix`, whose diagonal does not count."""
        matrix.diagonal(dim1=-2, dim2=-1).zero_()
        # Narrow kernels give tiny entries: bring the largest to 1, and drop subnormal ones.
        limits = torch.finfo(matrix.dtype)
        largest = matrix.abs().amax((-3, -2, -1), keepdim=True).clamp_(min=limits.tiny)
        matrix = torch.nn.functional.hardshrink(matrix.div_(largest), limits.eps**2)
        unit = unit * widen(largest.flatten(1))
        return cls(matrix, unit, torch.zeros_like(unit) if constant is None else constant)

    def statistic(self, parts: tuple[Part, ...]) -> Statistic:
        """The forms at the signs that were observed, all +1."""
        sum_dtype, dtype = self.unit.dtype, self.matrix.dtype
        observed = self.constant.addcmul(
            self.unit, self.matrix.sum(-1).sum((-2, -1), dtype=sum_dtype)
        )
        size = torch.linalg.vector_norm(norm(self.matrix), dim=(-2, -1), dtype=sum_dtype)
        deviation = self.unit * math.sqrt(2) * size
        tolerance = torch.add(deviation, observed.abs(), alpha=4 / _TIE)
        return Statistic(
            observed, deviation, tolerance * (_TIE * torch.finfo(dtype).eps), parts, dtype
        )

    def resampled(self, n_resamples: int, seeds: Seeds) -> tuple[Tensor, bool]:
        """The forms at random signs, `(m, k, B)`, and whether these are all the distinct swaps."""
        m, k, submatrices, side, _ = self.matrix.shape
        count, device = submatrices * side, self.matrix.device
        exhaustive = 2 ** (count - 1) <= n_resamples  # s and −s give the same form
        total = 2 ** (count - 1) if exhaustive else n_resamples
        evaluate = _by_products_of_signs if m * k >= side else _by_strips
        at_signs = evaluate(self.matrix.flatten(0, 1))

        generator, forms = seeds.generator("signs", device), []
        signs_of_byte = _signs_of_byte(self.matrix.dtype, device)
        step = max(128, chunk_size(m * k * submatrices * panel_rows(side, 1, device), device))
        for start in range(0, total, step):
            shape = (min(step, total - start), -(-count // 8))
            if exhaustive:
                codes = torch.arange(start, start + shape[0], device=device)[:, None]
                packed = codes >> torch.arange(0, 8 * shape[1], 8, device=device) & 255
            else:
                packed = torch.randint(256, shape, generator=generator, device=device)
            signs = torch.nn.functional.embedding(packed, signs_of_byte).flatten(1)[:, :count]
            forms.append(at_signs(signs.unflatten(1, (submatrices, side))))
        halves = torch.cat(forms, 1).unflatten(0, (m, k))
        return self.constant[..., None].addcmul(self.unit[..., None], halves, value=2), exhaustive


def swap_test(
    sample: Sample,
    bank: KernelBank,
    route: Route,
    seeds: Seeds,
    advance: Advance,
    units: Units = ROWS,
) -> Outcome:
    """Test the data sets of `sample`."""
    rows = sample.rows
    if units.groups is None:
        fold = Fold.empty(bank.sigma, rows.d, route, units, rows.dtype)
        fold.add(sample, bank, route, units, seeds, advance)
        fold = fold.map(rows.ranks.sum)
    else:
        fold = fold_groups(sample, bank, route, units, seeds, advance)
    weight = route.options.symmetry.weight if sample.augmented is None else 1.0
    return resample(fold, sample.n, rows.d, bank.sigma, weight, route, seeds)


def resample(
    fold: Fold, n: int, d: int, sigma: Tensor, weight: float, route: Route, seeds: Seeds
) -> Outcome:
    """Rank the observed signs, all +1, among random ones, or among all if they are few.

    The signs that the first `n` rows do not reach are left out.
    """
    k = sigma.shape[1]
    forms = _zeta_forms(fold, n, k, weight)
    statistic = forms.statistic(())
    estimate = statistic.estimate(weight * u_statistic.standard_error(fold.sums[:, :k]), sigma)
    if route.omnibus:
        forms = _omnibus_forms(fold, n, d, k, route.parts)
        statistic = forms.statistic((*route.parts, *[RADIAL] * k))
    resampled, exhaustive = forms.resampled(route.n_resamples, seeds)
    if fold.cross is not None:
        usual, variance = _variances(fold.matrix[:, :, 0].roll(-k, 1), fold.cross.roll(-k, 1))
        observed = statistic.observed * variance.statistic(()).observed.rsqrt()
        statistic = replace(statistic, observed=observed, deviation=usual * ~statistic.fixed)
        resampled *= variance.resampled(route.n_resamples, seeds)[0].rsqrt()
    return Outcome(estimate, statistic.rank(statistic.null(resampled), exhaustive=exhaustive))


def _zeta_forms(fold: Fold, n: int, k: int, weight: float) -> Forms:
    """ζ̂ₙ(s) = sᵀGs / the number of pairs, at each of the k bandwidths."""
    reached = -(-(n - 1) // fold.fine.side)
    sums, g = fold.sums[:, :k], fold.matrix[:, :k, :reached, :n, :n]
    per_pair = weight / u_statistic.pairs(sums)
    # The fold's diagonal holds pairs of rows that always swap together, so no swap changes it.
    constant = per_pair * g.diagonal(dim1=-2, dim2=-1).sum((-2, -1), dtype=sums.dtype)
    return Forms.of(_symmetric(g), per_pair, constant)


def _omnibus_forms(fold: Fold, n: int, d: int, k: int, parts: tuple[Part, ...]) -> Forms:
    """4T(s) = constant + ℓᵀs + sᵀGs, for each part and then for each of the k bandwidths.

    T is a kernel's plain sum over the pairs, after the swaps s. With one more sign that stands for
    +1, the last two terms are one quadratic form, whose last row and column are ℓ / 2.
    """
    tiles_g, tiles_linear = _terms_from_tiles(fold)
    tiled = zip(tiles_g[:, k:].split(1, 1), tiles_linear[:, k:].split(1, 1), strict=True)
    terms = [_terms_from_features(p, fold) if p in fold.moments else next(tiled) for p in parts]
    all_g, all_linear = zip(*terms, (tiles_g[:, :k], tiles_linear[:, :k]), strict=True)
    matrix = _symmetric(torch.cat(all_g, 1)[..., :n, :n])
    matrix.diagonal(dim1=-2, dim2=-1).zero_()

    # Where G is only rounding, the symmetry leaves that kernel constant.
    noise = _rounding(parts, k, d, fold.coarse.signs, matrix.dtype, matrix.device)
    varies = matrix.abs().amax((-2, -1)) > noise * u_statistic.pairs(fold.sums)[:, :1].sqrt()
    if fold.linear is not None:
        matrix = _bordered(matrix, torch.cat(all_linear, 1)[..., :n])
    return Forms.of((matrix * varies[..., None, None])[:, :, None])


def _variances(g: Tensor, cross: Tensor) -> tuple[Tensor, Forms]:
    """2 Σ T_gh(s)² over g ≠ h: the root of its mean over all swaps, and its share of that mean.

    Each resample is divided by its own root. That nearly keeps the level where each row is
    spherical but a group is not invariant, and its terms vary more than its twin's.
    """
    g.diagonal(dim1=-2, dim2=-1).zero_()
    largest = g.abs().maximum(cross.abs()).amax((-2, -1), keepdim=True)
    g, cross = (x / largest.where(largest > 0, 1) for x in (g, cross))
    mean = (g.square() + 2 * cross.square()).sum((-2, -1)).clamp(min=1)
    matrix = _bordered(2 * cross * cross.mT, 2 * (cross * g).sum(-2))
    unit = widen((1 - _LEAST_VARIANCE) / mean)
    usual = widen(largest.flatten(1)) * (2 * mean).sqrt()
    return usual, Forms.of(matrix[:, :, None], unit, torch.ones_like(unit))


def _bordered(matrix: Tensor, linear: Tensor) -> Tensor:
    """The form sᵀMs + 2 `linear`·s, with one more sign that stands for +1."""
    matrix = torch.nn.functional.pad(matrix, (0, 1, 0, 1))
    matrix[..., -1, :-1] = matrix[..., :-1, -1] = linear
    return matrix


def _terms_from_tiles(fold: Fold) -> tuple[Tensor, Tensor]:
    """G and ℓ / 2 of the kernels that the tiles evaluated, folded again to the coarse signs."""
    coarse, (m, kernels) = fold.coarse, fold.matrix.shape[:2]
    g = coarse.total(fold.matrix, 2)
    if coarse.submatrices > 1:  # they go along the diagonal of one matrix
        g = g.movedim(2, -1).diag_embed(dim1=2, dim2=4)
    g = g.reshape(m, kernels, coarse.signs, -1)
    if fold.linear is None:
        return g, g.new_zeros(m, kernels, coarse.signs)
    return g, coarse.total(fold.linear, 1).flatten(2)


def _terms_from_features(part: Part, fold: Fold) -> tuple[Tensor, Tensor]:
    """The same for a kernel φ(x)·φ(y). With Δᵢ = φ(xᵢ) − φ(x′ᵢ), Gᵢⱼ is Δᵢ·Δⱼ.

    ℓᵢ / 2 is Δᵢ · Σⱼ (φ(xⱼ) + φ(x′ⱼ)), less the term j = i.
    """
    delta, total, diagonal = part.features.finished(fold.moments[part])
    linear = diagonal[:, None].baddbmm(total[:, None].to(diagonal.dtype), delta.mT, beta=-1)
    return delta.bmm(delta.mT)[:, None], linear


def _symmetric(matrix: Tensor) -> Tensor:
    """The fold holds a tile above the diagonal twice, in place of its mirror image."""
    return matrix.lerp(matrix.mT, 0.5)


@constants
def _rounding(
    parts: tuple[Part, ...], k: int, d: int, signs: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The most that rounding puts into an entry of each matrix, over the root of all pairs."""
    noise = [
        math.sqrt(torch.finfo(dtype).eps * part.features.variance(d)) / signs for part in parts
    ]
    return torch.tensor([*noise, *[0] * k], dtype=dtype, device=device)


def _by_strips(matrices: Tensor) -> Callable[[Tensor], Tensor]:
    """Half of each form. Strips of the upper triangle do with little over half the flops."""
    upper, side = matrices.triu().transpose(0, 1), matrices.shape[-1]
    height = panel_rows(side, 1, matrices.device)
    strips = {
        top: upper[:, :, top : top + height, top:].flatten(1, 2) for top in range(0, side, height)
    }

    def at_signs(signs: Tensor) -> Tensor:
        signs, forms = signs.transpose(0, 1), matrices.new_zeros(len(signs), len(matrices))
        for top, strip in strips.items():
            products = (signs[..., top:] @ strip.mT).unflatten(-1, (len(matrices), -1))
            forms += products.mul_(signs[:, :, None, top : top + height]).sum(-1).sum(0)
        return forms.T

    return at_signs


def _by_products_of_signs(matrices: Tensor) -> Callable[[Tensor], Tensor]:
    """The same for many small matrices, which share the products sᵢsⱼ."""
    side = matrices.shape[-1]
    i, j = torch.triu_indices(side, side, 1, device=matrices.device)
    upper = matrices.flatten(-2).index_select(-1, i * side + j).mT.flatten(1)

    def at_signs(signs: Tensor) -> Tensor:
        signs = signs.permute(2, 1, 0).contiguous()
        return upper @ signs.index_select(0, i).mul_(signs.index_select(0, j)).flatten(0, 1)

    return at_signs


@constants
def _signs_of_byte(dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device) & 1
    return 1 - 2 * bits.to(dtype)
