"""The analytic ζ̂ over its standard deviation under symmetry: what a bandwidth should maximise.

With tᵢⱼ = K(zᵢ, zⱼ) − K̄(rᵢ, rⱼ), which has mean 0 under symmetry, it is Σ t / √(2 Σ t²) over i ≠ j.
"""

import torch
from torch import Tensor

from .._base.autograd import exact_product
from .._base.numerics import norm, widen
from .._base.workspace import chunk_size
from .._kernels.interpolation import FEW_NODES, Grid
from .._kernels.kernels import Kernel
from .._kernels.quadrature import Angles
from .spans import sum_over_spans

_MOST_ROUNDINGS = 1024


class ZScore:
    """Of rows `(m, n, d)`, as a function of log σ `(m,)`.

    Args:
        coarse: interpolate K̄ on few nodes, which is enough to find the best σ.
        apart: which pairs count, `(n, n)`, if not all.
    """

    def __init__(
        self, z: Tensor, kernel: Kernel, *, coarse: bool = False, apart: Tensor | None = None
    ) -> None:
        self.z, self.r, self._kernel, self._coarse = z, norm(z), kernel, coarse
        (m, n, _), self._apart = z.shape, apart
        self._height = chunk_size(m * n, z.device)
        # The distances of a single tile are kept for every σ that is tried.
        self._kept = _distances(z, self.r, slice(0, n)) if self._height >= n else None

    def __call__(self, log_sigma: Tensor) -> Tensor:
        (total, squares, size), n, dtype = self._totals(log_sigma), self.z.shape[1], self.z.dtype
        # This floor keeps rounding from scoring, where the kernel sees nothing.
        floor = max(1e-7, min(n, _MOST_ROUNDINGS) * torch.finfo(dtype).eps) ** 2
        variance: Tensor = 2 * squares + floor * size + torch.finfo(dtype).tiny
        return torch.div(total, variance.sqrt())

    def zeta(self) -> Tensor:
        """ζ̂ itself at σ = 1, over the pairs that are `apart`."""
        assert self._apart is not None
        return self._totals(self.z.new_zeros(len(self.z)))[0] / self._apart.sum().clamp(min=1)

    def _totals(self, log_sigma: Tensor) -> Tensor:
        (_, n, d), dtype = self.z.shape, self.z.dtype
        inverse_sigma = (-log_sigma).exp()[:, None]
        radii = widen(self.r * inverse_sigma)
        grid = Grid.chebyshev(radii, FEW_NODES) if self._coarse else Grid.of(radii, d, dtype)
        angles = Angles.of(d, torch.float32 if self._coarse else dtype, self.z.device)
        basis, table = grid.basis.to(dtype), angles.table(self._kernel, grid.nodes, None).to(dtype)
        inputs = (self.z, self.r, inverse_sigma, basis, table)
        return sum_over_spans(self._sums, n, self._height, *inputs)

    def _sums(
        self, rows: slice, z: Tensor, r: Tensor, inverse_sigma: Tensor, basis: Tensor, table: Tensor
    ) -> Tensor:
        """Σ t, Σ t² and Σ K̄² over some rows i."""
        q = _distances(z, r, rows) if self._kept is None else self._kept
        expected = exact_product(exact_product(basis[:, rows], table), basis.mT)
        terms = self._kernel(q * (self._kernel.scale * inverse_sigma[..., None] ** 2)) - expected
        terms.diagonal(rows.start, 1, 2).zero_()
        terms = terms if self._apart is None else terms * self._apart[rows]
        return torch.stack([x.sum((1, 2)) for x in (terms, terms.square(), expected.square())])


def _distances(z: Tensor, r: Tensor, rows: slice) -> Tensor:
    return r[:, rows, None] ** 2 + r[:, None] ** 2 - exact_product(2 * z[:, rows], z.mT)


def zscores(z: Tensor, kernel: Kernel) -> Tensor:
    """For data sets `(m, n, d)` in bandwidths, a few at a time."""
    m, n, _ = z.shape

    def of_some(which: slice, z: Tensor) -> Tensor:
        scores = ZScore(z[which], kernel)(z.new_zeros(len(z[which])))
        return torch.nn.functional.pad(scores, (which.start, m - which.start - len(scores)))

    return sum_over_spans(of_some, m, chunk_size(n * n + 256 * n, z.device), z)  # with K̄'s basis
