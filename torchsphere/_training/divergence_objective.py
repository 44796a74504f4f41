"""The objective of `DivergenceLoss`.

    D          = meanᵢ log(ε + aᵢ) − log(ε + bᵢ),  at σ² = τ × the geometric mean of ‖z‖²
    divergence = variance × the kernel's factor × D
    norms      = variance × max(⅛, 2 / d) × the Gaussian penalty on the norms

The variance is that of one coordinate, radius² / d, so both terms scale as a squared distance does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.autograd import linearised
from .batch import Batch, RandomOrder, in_blocks
from .densities import densities
from .density_kernels import LEAST_FACTOR, DensityKernel
from .norms import gaussian_norm_terms, squared_norms
from .objective import Evaluation

_NEARLY_ZERO = 1e-6  # of the usual ‖z‖²
_INFLATED = 1e3  # times the square that 95% of the rows stay below
# D ignores the scale, so its gradient grows as the rows shrink, and would swamp Adam's second
# moment. Below this fraction of the radius it grows no further.
_SMALL_SCALE = 0.3


class DivergenceObjective(NamedTuple):
    """The options of `DivergenceLoss`, with the radius as a number.

    Attributes:
        log_tau: log(σ² / the geometric mean of ‖z‖²).
    """

    radius: float | None
    block_size: int | None
    random_order: RandomOrder
    log_tau: Tensor
    kernel: DensityKernel

    def evaluate(self, batch: Batch) -> Evaluation:
        (_, n, d), log_tau = batch.z.shape, self.log_tau.to(batch.z.dtype)
        squares = squared_norms(batch.z)
        if n < 2:  # every parameter must get a gradient all the same
            norms = self._norms(batch, squares) if n else squares.sum()
            return Evaluation({"divergence": 0 * log_tau, "norms": norms}, {})

        # A zero row has no direction. It would shrink σ until the others seemed far apart.
        usual = batch.usual_square(squares.detach(), _INFLATED)
        counted = squares.detach() > (_NEARLY_ZERO * usual).clamp(min=1e-30)
        count = counted.sum(-1, keepdim=True)
        log_typical = squares.where(counted, 1).log().sum(-1, keepdim=True) / count.clamp(min=1)
        divergence, zeta, has_pair = self._divergence(
            batch, squares, counted, log_typical + log_tau
        )

        if self.radius is None:
            scaled = divergence * _own_square(batch.mean(squares.detach()), usual, d)[:, 0] / d
        else:
            scale = (log_typical.detach()[:, 0] / 2).exp() / (_SMALL_SCALE * self.radius)
            held = divergence.detach()
            scaled = held.addcmul(divergence - held, scale.clamp(max=1)) * (self.radius**2 / d)
        factor = self.kernel.factor(log_tau.detach().exp())
        terms = {"divergence": factor * scaled.mean(), "norms": self._norms(batch, squares)}

        # These are NaN if every row is zero, which must not read as spherical.
        views = has_pair.sum()
        readings = {"zeta": zeta.sum() / views, "divergence": divergence.detach().sum() / views}
        return Evaluation(terms, readings, None if batch.real is None else _has_pair(batch.real))

    def _divergence(
        self, batch: Batch, squares: Tensor, counted: Tensor, log_variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each view: D, ζ̂ without a gradient, and whether there is a pair. σ² is given."""
        views = len(batch.z)
        inverse_sigma = (log_variance / -2).exp()
        z, squares = batch.z * inverse_sigma[..., None], (squares * inverse_sigma**2).detach()
        size, order = batch.blocks(self.block_size, self.random_order)
        if order is not None:
            z, squares, counted = (in_blocks(x[:, order], size) for x in (z, squares, counted))

        a, b, gradient = densities(
            z.detach(),
            squares,
            counted,
            self.kernel,
            batch.ranks,
            differentiate=batch.differentiates([z]),
        )
        total = ((a + self.kernel.epsilon) / (b + self.kernel.epsilon)).log().sum(-1)
        if gradient is not None:
            total = linearised(total, z, gradient)

        # A row that is alone in its block has nothing to be compared with.
        members = counted.sum(-1)
        sums = [total, (a - b).sum(-1), members * (members > 1), members * (members - 1)]
        total, difference, rows, pairs = (x.view(views, -1).sum(1) for x in sums)
        return total / rows.clamp(min=1), difference / pairs.clamp(min=1), pairs > 0

    def _norms(self, batch: Batch, squares: Tensor) -> Tensor:
        if self.radius is None:
            return 0 * squares.sum()
        d = batch.z.shape[-1]
        variance = self.radius**2 / d
        penalty = batch.mean(gaussian_norm_terms(squares / variance, d, batch.real)).mean()
        return variance * max(LEAST_FACTOR, 2 / d) * penalty


def _own_square(mean: Tensor, usual: Tensor, d: int) -> Tensor:
    """What stands in for radius². The two candidates differ if a few rows dwarf the others.

    Either those few are huge, or the others have collapsed, and only the scale can tell which.
    Normalised rows have ‖z‖² from 1 to d, so this takes the one that is nearer to that, as a ratio.
    """
    return mean.where(mean * usual < d, usual)


def _has_pair(real: Tensor) -> Tensor:
    return torch.any(real.sum(-1) > 1)
