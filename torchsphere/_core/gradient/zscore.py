"""The analytic ζ̂ over its standard deviation under symmetry: what a bandwidth should maximise.

With tᵢⱼ = K(zᵢ, zⱼ) − K̄(rᵢ, rⱼ), which has mean 0 under symmetry, it is Σ t / √(2 Σ t²) over i ≠ j.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..base.numerics import full_precision, norm, widen
from ..base.workspace import chunk_size
from ..kernel.interpolation import FEW_NODES, Grid
from ..kernel.kernels import Kernel
from ..kernel.quadrature import Angles

_MOST_ROUNDINGS = 1024


class ZScore:
    """Of rows `(m, n, d)`, as a function of log σ `(m,)`.

    Args:
        coarse: interpolate K̄ on few nodes, which is enough to find the best σ.
    """

    def __init__(self, z: Tensor, kernel: Kernel, *, coarse: bool = False) -> None:
        self.z, self.r, self._kernel, self._coarse = z, norm(z), kernel, coarse
        m, n, _ = z.shape
        self._height = chunk_size(m * n, z.device)
        # The distances of a single tile are kept for every σ that is tried.
        self._kept = self._distances(slice(0, n)) if self._height >= n else None

    def __call__(self, log_sigma: Tensor) -> Tensor:
        (_, n, d), dtype = self.z.shape, self.z.dtype
        inverse_sigma = (-log_sigma).exp()[:, None]
        radii = widen(self.r * inverse_sigma)
        grid = Grid.chebyshev(radii, FEW_NODES) if self._coarse else Grid.of(radii, d, dtype)
        angles = Angles.of(d, torch.float32 if self._coarse else dtype, self.z.device)
        grid, table = grid.to(dtype), angles.table(self._kernel, grid.nodes, None).to(dtype)

        def sums(rows: slice) -> Tensor:
            """Σ t, Σ t² and Σ K̄² over some rows i."""
            q = self._distances(rows) if self._kept is None else self._kept
            expected = grid.matrix(table, rows)
            terms = (
                self._kernel(q * (self._kernel.scale * inverse_sigma[..., None] ** 2)) - expected
            )
            terms.diagonal(rows.start, 1, 2).zero_()
            return torch.stack([x.sum((1, 2)) for x in (terms, terms.square(), expected.square())])

        spans = [slice(start, start + self._height) for start in range(0, n, self._height)]
        total, squares, size = _each(sums, spans, self.z.device, torch.stack).sum(0)
        # This floor keeps rounding from scoring, where the kernel sees nothing.
        floor = max(1e-7, min(n, _MOST_ROUNDINGS) * torch.finfo(dtype).eps) ** 2
        variance: Tensor = 2 * squares + floor * size + torch.finfo(dtype).tiny
        return torch.div(total, variance.sqrt())

    def _distances(self, rows: slice) -> Tensor:
        return self.r[:, rows, None] ** 2 + self.r[:, None] ** 2 - 2 * self.z[:, rows] @ self.z.mT


def zscores(z: Tensor, kernel: Kernel) -> Tensor:
    """For data sets `(m, n, d)` in bandwidths, a few at a time."""
    m, n, _ = z.shape
    step = chunk_size(n * n + 256 * n, z.device)  # the pairs, and K̄'s basis

    def of_some(which: slice) -> Tensor:
        return ZScore(z[which], kernel)(z.new_zeros(len(z[which])))

    return _each(of_some, [slice(at, at + step) for at in range(0, m, step)], z.device, torch.cat)


def _each(
    function: Callable[[slice], Tensor],
    spans: list[slice],
    device: torch.device,
    join: Callable[[list[Tensor]], Tensor],
) -> Tensor:
    """The results for all spans. Of several, each is computed again in the backward pass."""

    def precisely(span: slice) -> Tensor:
        with full_precision(device):
            return function(span)

    if len(spans) == 1 or not torch.is_grad_enabled():
        return join([function(span) for span in spans])
    return join([checkpoint(precisely, span, use_reentrant=False) for span in spans])
