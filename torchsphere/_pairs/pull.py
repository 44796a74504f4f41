"""The sum of a kernel over all pairs, and its gradient: the pull of the other rows on each row.

The sum is one number, so its whole gradient is only n×d. It is collected while each tile is at
hand, and the backward pass has nothing left to keep or to recompute.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.autograd import linearised
from .._base.numerics import widen
from .._base.workspace import chunk_size, tile_rows
from .._kernels.kernels import Kernel
from .bands import zero_own_pairs
from .tiles import distances, pair_terms, panel


class PairSums(NamedTuple):
    """Sums over i ≠ j for m data sets, `(m,)` in the accumulation dtype.

    Attributes:
        kernel: of `pair_terms`.
        cosines: of the first side's squared cosines, if they have a weight.
        grads: for each side, the gradient of `kernel` + weight · `cosines`, over `Pairs.factor`.
    """

    kernel: Tensor
    cosines: Tensor
    grads: list[Tensor]


@dataclass(frozen=True)
class Pairs:
    """What to sum over the pairs of rows `(m, n, d)`, or of rows and their twins."""

    kernel: Kernel
    differentiate: bool
    cosine_weight: float = 0.0

    @property
    def factor(self) -> float:
        return -4 * self.kernel.slope_unit

    def sums(
        self,
        sides: Sequence[Tensor],
        use_expm1: Tensor | None = None,
        real: Tensor | None = None,
        n_local: int | None = None,
    ) -> PairSums:
        """The sums over i among the first `n_local` rows, and all j. Only `real` rows count."""
        (m, n, d), device, count = sides[0].shape, sides[0].device, len(sides)
        size = tile_rows(device) // 2
        step = chunk_size(count * max(n * d, count * min(n, size) ** 2), device)
        chunks = []
        for start in range(0, m, step):
            sets = slice(start, start + step)
            flags, kept = (None if x is None else x[sets] for x in (use_expm1, real))
            part = [side.detach()[sets] for side in sides]
            chunks.append(self._sums(part, flags, kept, n if n_local is None else n_local, size))
        if len(chunks) == 1:
            return chunks[0]
        kernel, cosines, grads = zip(*chunks, strict=True)
        return PairSums(
            torch.cat(kernel), torch.cat(cosines), [torch.cat(p) for p in zip(*grads, strict=True)]
        )

    def attached(self, total: Tensor, sides: Sequence[Tensor], grads: list[Tensor]) -> Tensor:
        """`total`, with the gradient that the grads stand for."""
        for side, grad in zip(sides, grads, strict=False):
            total = linearised(total, side, grad, self.factor)
        return total

    def _sums(
        self,
        sides: list[Tensor],
        use_expm1: Tensor | None,
        real: Tensor | None,
        n_local: int,
        size: int,
    ) -> PairSums:
        """Go through the tiles on and above the diagonal that hold a local row."""
        panels = _Panels(sides, real, n_local, size)
        total = widen(sides[0].new_zeros(len(sides[0])))
        cosines = _Cosines(panels, self.kernel.scale) if self.cosine_weight else None
        gradient = _Gradient(panels) if self.differentiate else None
        cosine_factor = 4 * self.cosine_weight / self.factor

        for i, j, u in distances(panels.rows, self.kernel.scale, panels.local):
            mirrored = i < j < panels.local  # the tile also stands for the one at (j, i)
            cosine_slopes = cosines.add(i, j, u, mirrored) if cosines else None
            if gradient:
                values, slopes = self.kernel.with_slope(u, use_expm1)
            else:
                values = slopes = self.kernel(u, use_expm1)
            if panels.real:
                both_real = panels.real[i] * panels.real[j].mT
                values, slopes = values * both_real, slopes * both_real
            row_sums = pair_terms(values, panels.sides, i == j).sum(-1)
            total = total.add(row_sums.sum(-1, dtype=total.dtype), alpha=2 if mirrored else 1)
            if gradient:
                if i == j:
                    zero_own_pairs(slopes, panels.sides)
                if cosine_slopes is not None:  # they are of the first side only
                    corner = slopes[:, : cosine_slopes.shape[1], : cosine_slopes.shape[2]]
                    corner.add_(cosine_slopes, alpha=cosine_factor)
                gradient.add(i, j, slopes, mirrored)

        grads = gradient.finish(cosines, cosine_factor) if gradient else []
        return PairSums(total, cosines.total() if cosines else torch.zeros_like(total), grads)


class _Panels:
    """The rows, cut so that the local ones fill the first panels. Twins are below their rows.

    Attributes:
        rows: for each panel, [z, 1, ‖z‖²].
        real: for each panel, a column of 0 and 1. It is empty without a mask.
        local: the number of local panels.
    """

    def __init__(self, sides: list[Tensor], real: Tensor | None, n_local: int, size: int) -> None:
        spans = [
            slice(at, min(at + size, end))
            for start, end in ((0, n_local), (n_local, sides[0].shape[1]))
            for at in range(start, end, size)
        ]
        self.sides, self.local = len(sides), -(-n_local // size)
        self.rows = [panel([side[:, span] for side in sides]) for span in spans]
        self.real = (
            [] if real is None else [real[:, x].repeat(1, self.sides)[..., None] for x in spans]
        )


class _Gradient:
    """gradᵢ = sᵢ Σⱼ sⱼ K′ᵢⱼ (zⱼ − zᵢ) for the local rows, with s = −1 for twins and else 1.

    A tile of slopes K′ times a panel [z, 1, ‖z‖²] gives both Σⱼ K′ᵢⱼ zⱼ and Σⱼ K′ᵢⱼ.
    """

    def __init__(self, panels: _Panels) -> None:
        self._panels = panels
        self._signed = [_negate_twins(rows, panels.sides) for rows in panels.rows]
        self._moments: dict[int, Tensor] = {}

    def add(self, i: int, j: int, slopes: Tensor, mirrored: bool) -> None:
        if i in self._moments:
            self._moments[i].baddbmm_(slopes, self._signed[j])
        else:
            self._moments[i] = slopes @ self._signed[j]
        if mirrored:
            self.add(j, i, slopes.mT, mirrored=False)

    def finish(self, cosines: "_Cosines | None", cosine_factor: float) -> list[Tensor]:
        """One gradient for each side, or none if there is no local row."""
        sides, pieces = self._panels.sides, []
        for i in range(self._panels.local):
            moment, z = self._moments.pop(i), self._panels.rows[i][..., :-2]
            radial = moment[..., -2:-1]
            if cosines:
                extra = cosines.radial(i) * cosine_factor
                for_twins = (sides - 1) * extra.shape[1]
                radial = radial + torch.nn.functional.pad(extra, (0, 0, 0, for_twins))
            grad = torch.addcmul(moment[..., :-2], z, radial, value=-1)
            pieces.append(_negate_twins(grad, sides).chunk(sides, 1))
        return [
            torch.cat(side, 1) if len(side) > 1 else side[0] for side in zip(*pieces, strict=True)
        ]


class _Cosines:
    """Squared cosines from the tiles of distances, with slopes that share the kernel's product.

    With w = 1 / ‖z‖, a quarter of the gradient of Σ c² is Σⱼ cwᵢwⱼ zⱼ − Σⱼ c²wᵢ² zᵢ.
    """

    def __init__(self, panels: _Panels, scale: float) -> None:
        self._local, self._scale = panels.local, scale
        self.squares = [rows[:, : rows.shape[1] // panels.sides, -1:] for rows in panels.rows]
        self.inverse = [(s + 10 * torch.finfo(s.dtype).eps).rsqrt() for s in self.squares]
        for i, real in enumerate(panels.real):
            self.inverse[i] = self.inverse[i] * real[:, : self.inverse[i].shape[1]]
        self.sums = [s.new_zeros(*s.shape[:2], 2) for s in self.squares]  # Σⱼ c² and Σⱼ cwᵢwⱼ

    def add(self, i: int, j: int, u: Tensor, mirrored: bool) -> Tensor:
        """Take in a tile of `scale` times the squared distances, and return its cwᵢwⱼ."""
        a, b, both = self.squares[i], self.squares[j].mT, self.inverse[i] * self.inverse[j].mT
        cos = torch.add(a / 2, u[:, : a.shape[1], : b.shape[2]], alpha=-0.5 / self._scale)
        cos = cos.add_(b, alpha=0.5).mul_(both)
        if i == j:
            zero_own_pairs(cos, 1)
        slopes, squares = both.mul_(cos), cos.square_()
        self.sums[i] += torch.stack([squares.sum(2), slopes.sum(2)], -1)
        if mirrored:
            self.sums[j] += torch.stack([squares.sum(1), slopes.sum(1)], -1)
        return slopes

    def radial(self, i: int) -> Tensor:
        """The factor of −zᵢ in the gradient, less the one that the shared product gives it."""
        return self.sums[i][..., :1] * self.inverse[i].square() - self.sums[i][..., 1:]

    def total(self) -> Tensor:
        """Σ c² over the local rows, of which there may be none."""
        local = self.sums[: self._local] or [self.sums[0][:, :0]]
        return widen(torch.cat(local, 1)[..., 0]).sum(1)


def _negate_twins(rows: Tensor, sides: int) -> Tensor:
    if sides == 1:
        return rows
    first, twins = rows.chunk(2, 1)
    return torch.cat([first, -twins], 1)
