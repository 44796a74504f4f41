"""The two unbiased, differentiable estimators of ζ, for rows `(m, n, d)` in bandwidths."""

from torch import Tensor

from .._base.numerics import norm, widen
from .._kernels.interpolation import Grid
from .._kernels.kernels import Kernel
from .._kernels.quadrature import Angles
from .pair_sum import pair_sum

ESTIMATORS = ("paired", "analytic")


def paired(z: Tensor, twins: Tensor, kernel: Kernel, use_expm1: Tensor | None) -> Tensor:
    """The paper's ζ̂ₙ: the mean of Gᵢⱼ over i ≠ j, or `zeta_hat` in docs/method.md."""
    return _per_pair(pair_sum((z, twins), kernel, use_expm1), z)


def analytic(z: Tensor, kernel: Kernel, use_expm1: Tensor | None) -> Tensor:
    """The mean of K(zᵢ, zⱼ) − K̄(‖zᵢ‖, ‖zⱼ‖) over i ≠ j."""
    grid = Grid.of(widen(norm(z)), z.shape[-1], z.dtype)
    table = Angles.of(z.shape[-1], z.dtype, z.device).table(kernel, grid.nodes, use_expm1)
    return _per_pair(pair_sum((z,), kernel, use_expm1) - grid.row_sums(table).sum(-1), z)


def _per_pair(total: Tensor, z: Tensor) -> Tensor:
    return (total / (z.shape[1] * (z.shape[1] - 1))).to(z.dtype)
