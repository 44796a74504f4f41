"""Interpolation in the radius, which makes a function of two radii cheap for all pairs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.autograd import linearised
from .._base.constants import constants

FEW_NODES = 24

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
        """`count` constant Chebyshev nodes. Gradients flow through the basis."""
        chart = _Chart(r, count)
        return cls(chart.nodes, chart.phases.cos() @ chart.to_coefficients)

    def to(self, dtype: torch.dtype) -> "Grid":
        """The grid with its basis in `dtype`, for work on all pairs."""
        return Grid(self.nodes, self.basis.to(dtype))

    def row_sums(self, table: Tensor, members: Tensor | None = None) -> Tensor:
        """Σ f(rᵢ, rⱼ) over j ≠ i, `(m, n)`, or over the other groups' one-hot `members`."""
        own = self.basis if members is None else members @ (members.T @ self.basis)
        others = self.basis.sum(1, keepdim=True) - own
        return (self.basis @ table * others).sum(-1)

    def matrix(
        self, table: Tensor, rows: slice = slice(None), columns: slice = slice(None)
    ) -> Tensor:
        """f(rᵢ, rⱼ) for some rows i and columns j."""
        return self.basis[:, rows] @ table @ self.basis[:, columns].mT


def chebyshev_total(
    r: Tensor, count: int, tabulate: Callable[[Tensor], Tensor], block: int, real: Tensor | None
) -> Tensor:
    """Σ f(rᵢ, rⱼ) over the `real` pairs i ≠ j inside consecutive blocks, on `count` nodes.

    Its gradient is in closed form: a training step is short enough that autograd's many small
    operations would show in it.
    """
    chart, (m, n) = _Chart(r.detach(), count), r.shape
    coefficients = chart.to_coefficients @ tabulate(chart.nodes) @ chart.to_coefficients.T
    polynomials = chart.phases.cos() if real is None else chart.phases.cos() * real[..., None]
    blocks = torch.nn.functional.pad(polynomials, (0, 0, 0, -n % block)).view(m, -1, block, count)
    others = (blocks.sum(2, keepdim=True) - blocks).flatten(1, 2)[:, :n] @ coefficients
    total = (others * polynomials).sum((1, 2))
    slope = (others * chart.phases.sin()) @ chart.degrees / chart.phases[..., 1].sin()
    slope = slope if real is None else slope * real
    return linearised(total, r, slope * chart.position_slope(), 2.0)


class _Chart:
    """The range of the radii `(m, n)`, mapped onto (−1, 1) linearly in 1 / (r + knee)."""

    def __init__(self, r: Tensor, count: int) -> None:
        low, high = r.detach().aminmax(dim=-1, keepdim=True)
        margin = high * (0.01 / (1 + high) + 1e-6) + 1e-20  # unit-norm rows have no range
        low = (low - margin).clamp(min=0)
        width, self._knee, self._shifted = high + margin - low, low + _KNEE, r + _KNEE
        self._stretch = 2 * (self._knee + width) / width

        self.degrees, at, self.to_coefficients = _chebyshev_rule(count, r.dtype, r.device)
        self.nodes = low + self._knee * at / (self._stretch - at)
        edge = 1 - torch.finfo(r.dtype).eps
        position = (r - low) / self._shifted * self._stretch - 1
        self.phases = position.clamp(-edge, edge).acos()[..., None] * self.degrees

    def position_slope(self) -> Tensor:
        return self._stretch * self._knee / self._shifted.square()


@constants
def _chebyshev_rule(
    count: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The degrees, the nodes in (0, 2), and the map from values there to coefficients."""
    degrees = torch.arange(count, dtype=dtype, device=device)
    angles = (degrees + 0.5) * (math.pi / count)
    to_coefficients = (degrees[:, None] * angles).cos() * (1 + degrees[:, None].sign()) / count
    return degrees, 1 + angles.cos(), to_coefficients
