"""The kernels by which `DivergenceLoss` measures a density, each with its own constants.

Both take u = `scale` · q, for the squared distance q in bandwidths, and may overwrite it.
"""

from typing import TypeAlias

import torch
from torch import Tensor

from .._kernels.kernels import KERNELS, floor_bits

LEAST_FACTOR = 1 / 8  # on either term of the loss


class GaussianDensity:
    """K = exp(−q / 2). It has one scale, which must suit the distances between the rows."""

    scale = KERNELS["gaussian"].scale
    epsilon = 0.01  # bounds what a row can gain by moving away from all others
    steepness = 1.0  # the slope that is returned, times this, is −2 dK/dq

    def bandwidth(self, d: int) -> float:
        """In many dimensions only a wide one finds neighbours, and in few only a narrow one sees
        a fold.
        """
        return min(0.7, max(0.22, 1 / 45 * d))

    def factor(self, tau: Tensor) -> Tensor | float:
        """A pair's gradient grows as 1 / τ, and this cancels that."""
        return (2 * tau).clamp(min=LEAST_FACTOR)

    def with_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return KERNELS["gaussian"].with_slope(u, None)


class StudentDensity:
    """K = (1 + q)⁻⁶. It weighs far neighbours by the ratios of their distances, at any scale."""

    scale = 1.0
    epsilon = 1e-20  # only against underflow: these sums are small
    steepness = 12.0

    def bandwidth(self, d: int) -> float:
        return 0.4

    def factor(self, tau: Tensor) -> Tensor | float:
        return LEAST_FACTOR

    def with_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        farthest = 2 ** (floor_bits(u.dtype) / 7)  # so that the slope stays a normal number
        inverse = u.add_(1).clamp_(1, farthest).reciprocal_()
        values = torch.pow(inverse, 3).square_()
        return values, inverse.mul_(values)


DensityKernel: TypeAlias = GaussianDensity | StudentDensity
DENSITY_KERNELS: dict[str, DensityKernel] = {
    "gaussian": GaussianDensity(),
    "student": StudentDensity(),
}
