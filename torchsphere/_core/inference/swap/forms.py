"""Quadratic forms in random signs: all resamples of a swap test, from a matrix product."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.numerics import constants, norm, widen
from ...base.seeds import Seeds
from ...base.workspace import fitting, panel_rows
from ..pvalue import Statistic

_TIE = 256  # in roundings of the null standard deviation: 3e-5 of it in float32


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

    def statistic(self, parts: tuple[str, ...]) -> Statistic:
        """The forms at the signs that were observed, all +1."""
        wide, dtype = self.unit.dtype, self.matrix.dtype
        observed = self.constant.addcmul(self.unit, self.matrix.sum(-1).sum((-2, -1), dtype=wide))
        size = torch.linalg.vector_norm(norm(self.matrix), dim=(-2, -1), dtype=wide)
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
        step = max(128, fitting(m * k * submatrices * panel_rows(side, 1, device), device))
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
