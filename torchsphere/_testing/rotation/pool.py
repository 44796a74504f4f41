"""Resamples for few rows in many dimensions, where drawing directions is most of the work.

Under symmetry the observed directions and any fresh ones are exchangeable. So a resample may take
its n directions from one pool of both, and the level stays exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.numerics import norm, unit_rows
from ..._base.workspace import chunk_size
from ..._kernels.bandwidth import KernelBank
from ..._kernels.parts import OFFSET, Part
from ..._kernels.symmetries import gaussian_like
from ..routes import cost
from ..routes.route import Route

_TIMES, _MOST = 16, 4096
_FEWEST_DIMENSIONS = 512  # with fewer, fresh directions are cheap enough


def pool_size(route: Route) -> int:
    """How many directions a rotation test takes its resamples from, or 0 for fresh ones."""
    size, n, d = _TIMES * route.n, route.n, route.size.d
    fresh = route.n_resamples * cost.rotation(n, n, d, 0, True)
    fits = route.block == n and size <= _MOST and d >= _FEWEST_DIMENSIONS
    return size if fits and route.omnibus and 2 * cost.pool(size, d) < fresh else 0


class Pool(NamedTuple):
    """The cosine and then each part's kernel between all directions, `(m, 1 + parts, size²)`."""

    kernels: Tensor
    size: int

    @classmethod
    def of(cls, z: Tensor, size: int, parts: Sequence[Part], generator: torch.Generator) -> "Pool":
        """Fill up the directions of the rows `(m, n, d)` with fresh ones, also for zero rows."""
        u = unit_rows(gaussian_like(z[:, :1].expand(-1, size, -1), generator))
        observed = unit_rows(z)
        u[:, : z.shape[1]] = observed.where(norm(observed)[..., None] > 0, u[:, : z.shape[1]])
        cosines = torch.stack([OFFSET.features.matrix(one, None) for one in u])
        kernels = [torch.stack([*map(part.features.matrix, u, cosines)]) for part in parts]
        return cls(torch.stack([cosines, *kernels], 1).flatten(2), size)

    def redraw(
        self, sets: Tensor, r: Tensor, bank: KernelBank, count: int, generator: torch.Generator
    ) -> Tensor:
        """The parts' sums and Σ K, `(sets, kernels, count)`, at these sets' radii `(sets, n)`."""
        (m, n), kernel = r.shape, bank.kernel
        apart = 1 - torch.eye(n, dtype=r.dtype, device=r.device)
        a, b = r[:, None, :, None], r[:, None, None]
        have_directions, sum_dtype = (apart * (a * b).sign())[:, None], bank.sigma.dtype
        kernels, step, sums = self.kernels[sets], chunk_size(4 * m * n * n, r.device), []
        for start in range(0, count, step):
            shape = (m, min(step, count - start), self.size)
            index = torch.rand(shape, generator=generator, device=r.device).topk(n).indices
            pairs = (index[..., None] * self.size + index[..., None, :]).view(m, 1, -1)
            taken = kernels.gather(2, pairs.expand(-1, kernels.shape[1], -1))
            taken = taken.unflatten(2, (-1, n, n))
            q = kernel.scale * (a * a + b * b - 2 * a * b * taken[:, 0])
            zooms = ((zoom.square().to(q.dtype).view(m, 1, 1, 1), w) for zoom, w in bank.each())
            values = torch.stack([kernel(q * zoom, w) * apart for zoom, w in zooms], 1)
            terms = torch.cat([taken[:, 1:] * have_directions, values], 1)
            sums.append(terms.sum(-1).sum(-1, dtype=sum_dtype))
        return torch.cat(sums, -1)
