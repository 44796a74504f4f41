"""The pieces of the training loss: ζ̂ at a scale of the batch's own, and an anchor on the radii."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import estimate
from .kernels import Kernel
from .numerics import norm
from .ranks import Ranks
from .twins import gaussian_like, with_radii

_WIDTH = 0.2  # σ² over the geometric mean of ‖z‖²
_NODES = 24
_SOFT_ZERO = 1e-6  # added to ‖z‖², as a fraction of its target or of its mean


class Terms(NamedTuple):
    """Scalars, averaged over the views."""

    zeta: Tensor
    anchor: Tensor


def loss_terms(
    z: Tensor,
    radius: float | None,
    log_multiplier: Tensor,
    kernel: Kernel,
    estimator: str,
    ranks: Ranks,
) -> Terms:
    """ζ̂ and the mean of log²(‖zᵢ‖² / radius²) for views `(m, n, d)`.

    σ follows the geometric mean of the radii, so shrinking the embeddings cannot hide asymmetry.
    Neither can sending most rows to zero, since the anchor holds every single row.
    """
    nothing = 0 * (z.sum() + log_multiplier)  # keeps every parameter in the graph
    if z.shape[1] == 0:
        return Terms(nothing, nothing)

    squares = (z * z).sum(-1)
    if radius is None:
        level = squares.mean(-1, keepdim=True) + 1e-12
        log_ratios = (squares / level + _SOFT_ZERO).log()
        log_level, anchor = level.log()[:, 0], nothing
    else:
        log_ratios = (squares / radius**2 + _SOFT_ZERO).log()
        log_level, anchor = z.new_full((), radius**2).log(), log_ratios.square().mean()
    if z.shape[1] == 1:
        return Terms(nothing, anchor)

    log_sigma = (log_ratios.mean(-1) + log_level) / 2 + log_multiplier
    z = z * ((-log_sigma).exp() * _WIDTH**-0.5)[:, None, None]
    if estimator == "analytic":
        return Terms(estimate.analytic(z, kernel, None, _NODES).mean(), anchor)
    twins = with_radii(norm(z), ranks.first(gaussian_like(z, None)))
    return Terms(estimate.paired(z, twins, kernel, None).mean(), anchor)


def global_batch(z: Tensor, ranks: Ranks) -> Tensor:
    """All ranks' rows. Each rank then computes the whole loss, and the gradient for its own rows.

    DDP averages parameter gradients where the chain rule would add them, so that gradient is
    multiplied by the number of ranks.
    """
    if ranks.size == 1:
        return z
    parts = ranks.concatenate(z)
    parts[ranks.rank] = scale_gradient(z, ranks.size)
    return torch.cat(parts, -2)


def scale_gradient(x: Tensor, factor: float) -> Tensor:
    """`x` unchanged, with its gradient multiplied by `factor`."""
    return x.detach() + factor * (x - x.detach())
