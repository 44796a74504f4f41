"""Interpolation in the radius, which makes a function of two radii cheap for all pairs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_KNEE = 4.0  # in bandwidths: nodes thin out beyond it


@dataclass(frozen=True)
class Grid:
    """f(rᵢ, rⱼ) ≈ (L T Lᵀ)ᵢⱼ, where T is the table of f on the nodes.

    Attributes:
        nodes: `(m, p)`.
        basis: L, `(m, n, p)`.
    """

    nodes: Tensor
    basis: Tensor

    @classmethod
    def of(cls, r: Tensor, d: int, dtype: torch.dtype) -> "Grid":
        """A grid for radii `(m, n)`, given in bandwidths, that suits data of `dtype`.

        K̄ has a ridge along r = s that fades as r¹⁻ᵈ, so low dimensions need more nodes. The
        outermost radii, which would stretch the range, are nodes themselves. With few rows all are.
        """
        count = 32 * (2 if dtype == torch.float64 else 1) * (2 if d < 5 else 1)
        inner, outer = count // 8, count // 2
        m, n = r.shape
        if n <= count + inner + outer:
            return cls(r, torch.eye(n, dtype=r.dtype, device=r.device).expand(m, n, n))

        ordered, order = r.sort()
        bulk = cls.chebyshev(ordered[:, inner:-outer], count)
        nodes = torch.cat([ordered[:, :inner], bulk.nodes, ordered[:, -outer:]], -1)
        identity = torch.eye(nodes.shape[1], dtype=r.dtype, device=r.device).expand(m, -1, -1)
        middle = torch.nn.functional.pad(bulk.basis, (inner, outer))
        basis = torch.cat([identity[:, :inner], middle, identity[:, -outer:]], 1)
        return cls(nodes, basis.take_along_dim(order.argsort()[..., None], 1))

    @classmethod
    def chebyshev(cls, r: Tensor, count: int) -> "Grid":
        """`count` Chebyshev nodes in 1 / (r + knee), over the range of `r`.

        The nodes are constants. Gradients flow through the basis.
        """
        low, high = r.detach().aminmax(dim=-1, keepdim=True)
        margin = 0.01 * high / (1 + high) + 1e-6 * high + 1e-20  # unit-norm rows have no range
        low = (low - margin).clamp(min=0)
        width, knee = high + margin - low, low + _KNEE

        degrees = torch.arange(count, dtype=r.dtype, device=r.device)
        angles = (degrees + 0.5) * (math.pi / count)
        at = (1 + angles.cos()) / 2
        nodes = low + at * width * knee / (knee + (1 - at) * width)
        to_coefficients = (degrees[:, None] * angles).cos() * (1 + degrees[:, None].sign()) / count

        edge = 1 - torch.finfo(r.dtype).eps
        position = (r - low) / (r + _KNEE) * (2 * (knee + width) / width) - 1
        polynomials = (position.clamp(-edge, edge).acos()[..., None] * degrees).cos()
        return cls(nodes, polynomials @ to_coefficients)

    def row_sums(self, table: Tensor) -> Tensor:
        """Σ over j ≠ i of f(rᵢ, rⱼ), `(m, n)`."""
        others = self.basis.sum(1, keepdim=True) - self.basis
        return (self.basis @ table * others).sum(-1)

    def matrix(self, table: Tensor, rows: slice = slice(None)) -> Tensor:
        """f(rᵢ, rⱼ) for some rows i and all j."""
        return self.basis[:, rows] @ table @ self.basis.mT
