"""ζ of a centered Gaussian distribution."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._data.arrays import Array, Data, as_tensor
from .._kernels.bandwidth import Bandwidth

_RELATIVE_ERROR = 1e-15
_ABSOLUTE_ERROR = 1e-13
_MAX_TERMS = 500_000


def gaussian_zeta(covariance: Data, *, bandwidth: float | str | Tensor = "paper") -> Tensor:
    """Compute the exact ζ of the distribution N(0, Σ), for the Gaussian kernel.

        ζ = |I + 2Σ/σ²|^(−1/2) − Σₖ pₖ² k! / (d/2)ₖ

    The sum is the kernel's mean between two randomly rotated samples, as a power series: pₖ is the
    coefficient of tᵏ in |I + (1 − t)Σ/σ²|^(−1/2). The absolute error is below 1e-12.

    Args:
        covariance: Σ of shape `(..., d, d)`, symmetric and positive semi-definite.
        bandwidth: σ. A number, a tensor of shape `(...)`, or "paper" for σ² = d.

    Returns:
        ζ of shape `(...)`, without a gradient.

    Raises:
        ValueError: if `covariance` is not one, or the bandwidth is far too narrow for it.

    Examples:
        >>> round(float(ts.gaussian_zeta([[2.0, 0.0], [0.0, 0.0]], bandwidth=1.0)), 4)
        0.0632
    """
    matrix = as_tensor(covariance, "covariance").detach()
    variances = _variances(matrix)
    if isinstance(bandwidth, str) and bandwidth != "paper":
        raise ValueError(
            f"unknown bandwidth {bandwidth!r}: use 'paper' or a positive number, "
            "as there are no rows to apply a rule to"
        )
    d = matrix.shape[-1]
    sigma = Bandwidth.of(bandwidth).sigma(variances, d).detach()[..., None]
    scaled = (variances / sigma / sigma).reshape(-1, d).numpy()

    paired = np.exp(-np.log1p(2 * scaled).sum(-1) / 2)
    zeta = torch.from_numpy(np.maximum(paired - _mean_twin_kernel(scaled, paired), 0))
    return zeta.reshape(matrix.shape[:-2]).to(matrix)


def _variances(matrix: Tensor) -> Tensor:
    """The eigenvalues, in float64 on the CPU, once the matrix is known to be a covariance."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] < 2:
        raise ValueError(
            f"covariance must have shape (..., d, d) with d at least 2, got {tuple(matrix.shape)}"
        )
    if not matrix.isfinite().all():
        raise ValueError("covariance has NaN or infinity")
    matrix = matrix.cpu().double()
    slack = 1e-5 * matrix.abs().sum(-1).amax(-1, keepdim=True)  # allows for float32 rounding
    if ((matrix - matrix.mT).abs().amax(-1) > slack).any():
        raise ValueError("covariance must be symmetric")
    variances: Tensor = torch.linalg.eigvalsh(matrix)
    if (variances < -slack).any():
        raise ValueError(
            "covariance must be positive semi-definite, but has the eigenvalue "
            f"{float(variances.min()):.3g}"
        )
    return variances.clamp(min=0)


def _mean_twin_kernel(variances: Array, size: Array) -> Array:
    """E K̄(R₁, R₂) for variances `(m, d)` in units of σ², to a small fraction of `size`."""
    d = variances.shape[-1]
    # The pₖ have the longest tail if all variance is on one axis. Refuse at once what is too long.
    last_weight = (_MAX_TERMS + d / 2) * special.beta(_MAX_TERMS + 1, d / 2)
    tail = special.erfc(np.sqrt(_MAX_TERMS / (1 + variances.sum(-1).max())))
    if last_weight * tail**2 > _ABSOLUTE_ERROR:
        raise ValueError(
            "the bandwidth is too narrow for this covariance: the total variance is "
            f"{variances.sum(-1).max():.1e} times its square"
        )

    ratios = variances / (1 + variances)
    p = np.exp(-np.log1p(variances).sum(-1) / 2)
    memory = np.zeros_like(variances)
    total, unseen, weight = p * p, 1 - p, 1.0
    enough = _RELATIVE_ERROR * np.maximum(size, _RELATIVE_ERROR)
    for k in range(1, _MAX_TERMS):
        # The pₖ sum to 1 and the weights never grow, which bounds all that is left.
        if (weight * unseen**2 <= enough).all():
            break
        memory = ratios * (memory + p[:, None])
        p = memory.sum(-1) / (2 * k)
        weight *= k / (d / 2 + k - 1)
        total, unseen = total + weight * p * p, unseen - p
    return np.asarray(total)
