"""The two unbiased, differentiable estimators of ζ, for rows `(m, n, d)` in bandwidths."""

from torch import Tensor

from .angles import Angles
from .kernels import Kernel
from .numerics import norm, widen
from .pair_sum import pair_sum
from .radial import Grid

ESTIMATORS = ("paired", "analytic")


def paired(z: Tensor, twins: Tensor, kernel: Kernel, wide: Tensor | None) -> Tensor:
    """The paper's ζ̂ₙ: the mean of Gᵢⱼ over i ≠ j."""
    n = z.shape[1]
    return (pair_sum((z, twins), kernel, wide) / (n * (n - 1))).to(z.dtype)


def analytic(z: Tensor, kernel: Kernel, wide: Tensor | None, nodes: int | None = None) -> Tensor:
    """The mean of K(zᵢ, zⱼ) − K̄(‖zᵢ‖, ‖zⱼ‖) over i ≠ j.

    `nodes` asks for a small fixed grid, which is enough for radii within a few bandwidths.
    """
    _, n, d = z.shape
    r = widen(norm(z))
    grid = Grid.of(r, d, z.dtype) if nodes is None else Grid.chebyshev(r, nodes)
    expected = grid.row_sums(Angles.of(d, z.dtype, z.device).table(kernel, grid.nodes, wide))
    return ((pair_sum((z,), kernel, wide) - expected.sum(-1)) / (n * (n - 1))).to(z.dtype)
