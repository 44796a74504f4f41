"""The objective of `SphericalLoss` and of the layer.

    σ²     = 0.2 × the geometric mean of ‖z‖², times the multiplier squared
    zeta   = 2 d ζ̂
    norms  = 4 × the penalty on the norms
    spread = its weight × (d × the mean squared cosine − 1)

σ follows the rows, so shrinking them cannot hide asymmetry. Neither can sending most rows to zero,
since every row's norm is penalized.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import widen
from .._kernels.interpolation import FEW_NODES, chebyshev_total
from .._kernels.kernels import Kernel
from .._kernels.quadrature import Angles
from .._kernels.symmetries import gaussian_like, with_radii
from .._pairs.pull import Pairs
from .batch import Batch, RandomOrder
from .norms import gaussian_norm_terms, squared_norms
from .objective import Evaluation
from .shared_pairs import over_all_pairs, over_blocks

_ZETA_WEIGHT = 2.0  # times d
_NORM_WEIGHT = 4.0
_WIDTH = 0.2  # σ² over the geometric mean of ‖z‖²
_SOFT_ZERO = 1e-6  # added to ‖z‖², as a fraction of its target or of its mean
_INFLATED = 0.1 / _SOFT_ZERO  # beyond this, that fraction of the mean would drown most rows
_TINY = 1e-30  # keeps the gradient of a root finite at a zero row


class SphericalObjective(NamedTuple):
    """The options of `SphericalLoss`, with the radius as a number.

    The term "zeta" carries the gradient of "spread" too, so that one matrix product serves both.
    """

    radius: float | None
    gaussian_norms: bool
    kernel: Kernel
    estimator: str
    spread: float
    block_size: int | None
    random_order: RandomOrder
    log_multiplier: Tensor | None = None

    def evaluate(self, batch: Batch) -> Evaluation:
        z, (_, n, d) = batch.z, batch.z.shape
        given = self.log_multiplier
        log_multiplier = z.new_zeros(()) if given is None else given.to(z.dtype)
        zero_with_graph = 0 * log_multiplier  # every parameter must get a gradient
        squares = squared_norms(z)
        if n == 0:
            return Evaluation({"zeta": zero_with_graph, "norms": squares.sum()}, {})

        target_square = (
            batch.usual_square(squares, _INFLATED) + 1e-12
            if self.radius is None
            else self.radius**2
        )
        log_squares = (squares / target_square + _SOFT_ZERO).log()
        penalty = self._penalty(batch, squares, log_squares, target_square)
        if n == 1:
            return Evaluation({"zeta": zero_with_graph, "norms": _NORM_WEIGHT * penalty}, {})

        log_sigma = torch.add(log_multiplier, batch.mean(log_squares), alpha=0.5)
        inverse_sigma = (-log_sigma).exp() * (target_square * _WIDTH) ** -0.5
        radii = (squares + _TINY).sqrt() * inverse_sigma
        zeta, spread, fraction_with_pairs = self._over_pairs(batch, inverse_sigma, radii)
        terms = {
            "zeta": _ZETA_WEIGHT * d * zeta,
            "norms": _NORM_WEIGHT * penalty,
            "spread": self.spread * spread,
        }
        has_pair = None if batch.real is None else fraction_with_pairs > 0
        return Evaluation(terms, {"zeta": zeta.detach() / fraction_with_pairs}, has_pair)

    def _penalty(
        self, batch: Batch, squares: Tensor, log_squares: Tensor, target_square: Tensor | float
    ) -> Tensor:
        if self.radius is None:
            return 0 * log_squares.sum()
        if not self.gaussian_norms:
            return batch.mean(log_squares.square()).mean()
        d = batch.z.shape[-1]
        return batch.mean(gaussian_norm_terms(squares * (d / target_square), d, batch.real)).mean()

    def _over_pairs(self, batch: Batch, inverse_sigma: Tensor, radii: Tensor) -> tuple[Tensor, ...]:
        """ζ̂; d times the mean squared cosine, less 1; and the fraction of views with a pair."""
        z, real, (_, n, d) = batch.z, batch.real, batch.z.shape
        sides = [z * inverse_sigma[..., None]]
        if self.estimator == "paired":
            sides.append(with_radii(radii, batch.ranks.first(gaussian_like(z, None))))
        cosine_weight = self.spread / _ZETA_WEIGHT
        pairs = Pairs(self.kernel, batch.differentiates(sides), cosine_weight)
        if real is not None:  # padding must not stretch the range of the radii
            radii = radii.where(real > 0, batch.mean(radii).detach())

        size, order = batch.blocks(self.block_size, self.random_order)
        if order is None:
            total, cosines = over_all_pairs(pairs, sides, inverse_sigma[:, 0].log(), batch)
        else:
            total, cosines = over_blocks(pairs, sides, order, size, batch)
            radii, real = radii[:, order], None if real is None else real[:, order]
        if self.estimator == "analytic":
            total = total - self._total_if_spherical(radii, d, size, real)

        count = _count_pairs(n, size, real, total)
        per_pair = 1 / count.clamp(min=1)
        zeta, spread = total * per_pair, (d * cosines - count) * per_pair
        zeta = zeta * count.sign()  # rounding must not give a view without pairs a value
        return tuple(x.to(z.dtype).mean() for x in (zeta, spread, count.sign()))

    def _total_if_spherical(self, radii: Tensor, d: int, size: int, real: Tensor | None) -> Tensor:
        """Σ K̄(rᵢ, rⱼ), the kernel's mean over all rotations, for the same pairs."""
        angles = Angles.of(d, radii.dtype, radii.device)
        return chebyshev_total(
            widen(radii), FEW_NODES, lambda r: angles.table(self.kernel, r, None), size, real
        )


def _count_pairs(n: int, size: int, real: Tensor | None, like: Tensor) -> Tensor:
    if real is None:
        return torch.full_like(like, n // size * size * (size - 1) + n % size * (n % size - 1))
    rows = torch.nn.functional.pad(widen(real), (0, -n % size)).view(len(real), -1, size).sum(-1)
    return (rows * (rows - 1)).sum(-1)
