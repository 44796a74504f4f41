"""The pieces of the training loss: ζ̂ at a scale of the batch's own, and an anchor on the radii."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.linearised import linearised
from ..base.numerics import norm
from ..kernel.kernels import Kernel
from ..kernel.symmetries import gaussian_like, with_radii
from . import estimators

_WIDTH = 0.2  # σ² over the geometric mean of ‖z‖²
_SOFT_ZERO = 1e-6  # added to ‖z‖², as a fraction of its target or of its mean
_TINY = 1e-30  # keeps the gradient of a root finite at a zero row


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
    squares = linearised(norm(z.detach()).square(), z, z.detach(), 2.0)
    if z.shape[1] == 0:
        return Terms(0 * log_multiplier, squares.sum())

    level = squares.mean(-1, keepdim=True) + 1e-12 if radius is None else radius**2
    logs = (squares / level + _SOFT_ZERO).log()
    anchor = 0 * logs.sum() if radius is None else logs.square().mean()
    if z.shape[1] == 1:  # there is no pair, but every parameter must stay in the graph
        return Terms(0 * log_multiplier, anchor)

    log_sigma = torch.add(log_multiplier, logs.mean(-1, keepdim=True), alpha=0.5)
    zoom = (-log_sigma).exp() * (level * _WIDTH) ** -0.5
    z, r = z * zoom[..., None], (squares + _TINY).sqrt() * zoom
    if estimator == "analytic":
        zeta = estimators.analytic_nearby(z, r, kernel)
    else:
        twins = with_radii(r, ranks.first(gaussian_like(z, None)))
        zeta = estimators.paired(z, twins, kernel, None)
    return Terms(zeta.mean(), anchor)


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
