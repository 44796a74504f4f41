"""Averages of a kernel over the angle θ between two independent uniform directions."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._base.constants import constants
from .._base.numerics import accumulation_dtype
from .._base.workspace import chunk_size
from .kernels import Kernel


@dataclass(frozen=True)
class Angles:
    """A quadrature rule for θ, whose density is proportional to sinᵈ⁻² θ.

    Attributes:
        haversine: sin²(θ/2) at the nodes. A squared distance is (r − s)² + 4rs times this.
        weights: positive, with sum 1.
    """

    haversine: Tensor
    weights: Tensor

    @staticmethod
    @constants
    def of(d: int, dtype: torch.dtype, device: torch.device) -> "Angles":
        """The trapezoid rule in t = log tan(θ/2), as accurate as data of `dtype` deserve.

        There the density is sechᵈ⁻¹ t, and a kernel of any width is smooth on the same scale, so
        the rule converges geometrically for all radii, with no Bessel function to overflow.
        """
        d = operator.index(d)  # the nodes depend on it, so a compiled graph serves one d
        nats = 32.0 if dtype == torch.float64 else 16.0  # −log of the error aimed at
        step = math.pi / (math.sqrt((d - 1) * nats) + nats / 2)

        def reach(nats: float) -> float:
            drop = nats / (d - 1)
            return drop + math.log1p(math.sqrt(1 - math.exp(-2 * drop)))

        # A narrow kernel moves the mass toward small angles, so that side goes farther. Toward
        # θ = π the integrand only flattens, and a stretch of the axis saves nodes.
        left = reach(nats + min(d, 40)) / 0.9
        right = min(reach(nats), math.log(10 * reach(nats) + 10))
        ends = (-math.ceil(left / step), math.ceil(right / step) + 1)
        v = step * torch.arange(*ends, dtype=accumulation_dtype(device), device=device)
        stretch = 0.1 * v.expm1()
        t = 0.9 * v + stretch
        log_weights = stretch.log1p() - (d - 1) / 2 * t.sinh().square().log1p()
        return Angles((2 * t).sigmoid(), log_weights.softmax(0))

    def mean(self, values: Tensor) -> Tensor:
        return values @ self.weights

    def table(
        self,
        kernel: Kernel,
        r: Tensor,
        use_expm1: Tensor | None,
        reduce: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """K̄ between all radii `(m, n)`, as `(m, n, n)`, or another `reduce` over the angle."""
        reduce = reduce or self.mean
        m, n = r.shape

        def block(rows: Tensor, columns: Tensor, use_expm1: Tensor | None) -> Tensor:
            a, b = rows[:, :, None, None], columns[:, None, :, None]
            nearest, span = kernel.scale * (a - b) ** 2, 4 * kernel.scale * a * b
            return reduce(kernel(torch.addcmul(nearest, span, self.haversine), use_expm1))

        rows_at_once = chunk_size(4 * n * len(self.weights), r.device)
        if m * n <= rows_at_once:
            return block(r, r, use_expm1)

        def recomputed(*args: Tensor | None) -> Tensor:
            values: Tensor = checkpoint(block, *args, use_reentrant=False)
            return values

        run = recomputed if r.requires_grad else block
        step, tables = max(1, rows_at_once // n), []
        for start in range(0, m, step):
            radii = r[start : start + step]
            flags = None if use_expm1 is None else use_expm1[start : start + step]
            tables.append(
                torch.cat([run(a, radii, flags) for a in radii.split(rows_at_once, 1)], 1)
            )
        return torch.cat(tables)
