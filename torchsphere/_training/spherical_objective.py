"""The pieces of the training loss: ζ̂ at the batch's own scale, and a penalty on the norms."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.base.numerics import linearised, norm, widen
from .._core.gradient.pair_sum import Pairs, needs_gradient
from .._core.kernel.interpolation import FEW_NODES, chebyshev_total
from .._core.kernel.kernels import Kernel
from .._core.kernel.quadrature import Angles
from .._core.kernel.symmetries import gaussian_like, with_radii
from .batch import Batch, over_all_pairs, over_blocks
from .norms import gaussian_norm_terms

_ZETA_WEIGHT = 2.0  # times d
_NORM_WEIGHT = 4.0
_WIDTH = 0.2  # σ² over the geometric mean of ‖z‖²
_SOFT_ZERO = 1e-6  # added to ‖z‖², as a fraction of its target or of its mean
_TINY = 1e-30  # keeps the gradient of a root finite at a zero row


class Objective(NamedTuple):
    """The options of `SphericalLoss`, with the radius as a number."""

    radius: float | None
    gaussian_norms: bool
    kernel: Kernel
    estimator: str
    spread: float
    block_size: int | None
    random_order: Callable[[int, torch.device], Tensor]

    def evaluate(
        self, batch: Batch, log_multiplier: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The loss at weight 1, ζ̂ without a gradient, and under a mask whether there was a pair.

        The first two are means over the views. ζ̂ is `None` if there are fewer than two rows.

        σ follows the geometric mean of the radii, so shrinking the embeddings cannot hide
        asymmetry. Neither can sending most rows to zero, since every row's norm is penalized.
        """
        z, (_, n, d), nothing = batch.z, batch.z.shape, 0 * log_multiplier
        squares = linearised(norm(z.detach()).square(), z, z.detach(), 2.0)
        if n == 0:  # every parameter must stay in the graph
            return nothing + squares.sum(), None, None

        level = batch.mean(squares) + 1e-12 if self.radius is None else self.radius**2
        logs = (squares / level + _SOFT_ZERO).log()
        if self.radius is None:
            penalty = 0 * logs.sum()
        elif self.gaussian_norms:
            penalty = batch.mean(gaussian_norm_terms(squares * (d / level), d, batch.real)).mean()
        else:
            penalty = batch.mean(logs.square()).mean()
        if n == 1:
            return nothing + _NORM_WEIGHT * penalty, None, None

        log_sigma = torch.add(log_multiplier, batch.mean(logs), alpha=0.5)
        zoom = (-log_sigma).exp() * (level * _WIDTH) ** -0.5
        zeta, spread, share = self._over_pairs(batch, zoom, (squares + _TINY).sqrt() * zoom)
        loss = _ZETA_WEIGHT * d * zeta + _NORM_WEIGHT * penalty
        has_pair = None if batch.real is None else share > 0
        return loss + self.spread * spread, zeta.detach() / share, has_pair

    def _over_pairs(self, batch: Batch, zoom: Tensor, r: Tensor) -> tuple[Tensor, ...]:
        """ζ̂; d times the mean squared cosine, less 1; and the share of views that have a pair.

        The first carries both gradients.
        """
        z, real, (_, n, d) = batch.z, batch.real, batch.z.shape
        sides = [z * zoom[..., None]]
        if self.estimator == "paired":
            sides.append(with_radii(r, batch.ranks.first(gaussian_like(z, None))))
        pairs = Pairs(self.kernel, needs_gradient(sides), self.spread / _ZETA_WEIGHT)
        if real is not None:  # padding must not stretch the range of the radii
            r = r.where(real > 0, batch.mean(r).detach())

        size = n if self.block_size is None else min(n, self.block_size)
        if size == n:
            total, cosines = over_all_pairs(pairs, sides, zoom[:, 0].log(), batch)
        else:  # random blocks keep the estimate unbiased however the batch is sorted
            order = batch.ranks.first(self.random_order(n, z.device))
            total, cosines = over_blocks(pairs, sides, order, size, batch)
            r, real = r[:, order], None if real is None else real[:, order]
        if self.estimator == "analytic":
            angles = Angles.of(d, z.dtype, z.device)
            total = total - chebyshev_total(
                widen(r),
                FEW_NODES,
                lambda nodes: angles.table(self.kernel, nodes, None),
                size,
                real,
            )

        count = _count_pairs(n, size, real, total)
        per_pair = 1 / count.clamp(min=1)
        zeta, spread = total * per_pair, (d * cosines - count) * per_pair
        zeta = zeta * count.sign()  # rounding must not give a view without pairs a value
        return tuple(x.to(z.dtype).mean() for x in (zeta, spread, count.sign()))


def _count_pairs(n: int, size: int, real: Tensor | None, like: Tensor) -> Tensor:
    if real is None:
        return torch.full_like(like, n // size * size * (size - 1) + n % size * (n % size - 1))
    rows = torch.nn.functional.pad(widen(real), (0, -n % size)).view(len(real), -1, size).sum(-1)
    return (rows * (rows - 1)).sum(-1)
