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
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import monic_coefficients
from ..._kernels.harmonics import Axes
from ..._kernels.parts import Part
from ..._kernels.symmetries import gaussian_like
from ..._pairs.tiles import inner_products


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
        kernels = u.new_zeros(len(u), 1 + len(parts), size, size)
        kernels[:, 0] = inner_products(u, u, None)
        for i, part in enumerate(parts, 1):
            _fill(kernels[:, i], part, u, kernels[:, 0])
        return cls(kernels.flatten(2), size)

    def redraw(
        self,
        sets: Tensor,
        r: Tensor,
        bandwidths: BandwidthSet,
        count: int,
        generator: torch.Generator,
    ) -> Tensor:
        """The parts' sums and Σ K, `(sets, kernels, count)`, at these sets' radii `(sets, n)`."""
        (m, n), kernel = r.shape, bandwidths.kernel
        apart = 1 - torch.eye(n, dtype=r.dtype, device=r.device)
        a, b = r[:, None, :, None], r[:, None, None]
        have_directions, sum_dtype = (apart * (a * b).sign())[:, None], bandwidths.sigma.dtype
        kernels = self.kernels if m == len(self.kernels) else self.kernels[sets]
        step, sums = chunk_size(16 * m * n * n, r.device), []
        for start in range(0, count, step):
            shape = (m, min(step, count - start), self.size)
            index = torch.rand(shape, generator=generator, device=r.device).topk(n).indices
            pairs = (index[..., None] * self.size + index[..., None, :]).view(m, 1, -1)
            taken = kernels.gather(2, pairs.expand(-1, kernels.shape[1], -1))
            taken = taken.unflatten(2, (-1, n, n))
            q = kernel.scale * (a * a + b * b - 2 * a * b * taken[:, 0])
            values = torch.stack([each * apart for each in bandwidths.values(q)], 1)
            terms = torch.cat([taken[:, 1:] * have_directions, values], 1)
            sums.append(terms.sum(-1).sum(-1, dtype=sum_dtype))
        return torch.cat(sums, -1)


def _fill(values: Tensor, part: Part, u: Tensor, cosines: Tensor) -> None:
    """Write a part's kernel into zeros, since one such matrix can take 64 MiB."""
    if not part.degree:
        for phi in Axes().features(u):
            values.add_(inner_products(phi, phi, None))
        return
    values.fill_(1)
    for c in monic_coefficients(part.degree, u.shape[-1], u.dtype, u.device)[-1, :-1].flip(0):
        values.mul_(cosines).add_(c)
