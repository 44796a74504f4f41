"""The sum of a kernel over all pairs, differentiable without an n×n matrix.

The sum is one number, so its whole gradient is only n×d. It is collected while each tile is at
hand, and the backward pass has nothing left to keep or to recompute.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import linearised, widen
from ..base.workspace import chunk_size, tile_rows
from ..kernel.bands import zero_own_pairs
from ..kernel.kernels import Kernel
from ..kernel.tiles import distances, pair_terms, panel


class Sums(NamedTuple):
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
    ) -> Sums:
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
        return Sums(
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
    ) -> Sums:
        """A grad is sᵢ Σⱼ sⱼ K′ᵢⱼ (zⱼ − zᵢ), with s = −1 for twins."""
        count, n, local_panels = len(sides), sides[0].shape[1], -(-n_local // size)
        spans = [
            (at, min(at + size, end))
            for start, end in ((0, n_local), (n_local, n))
            for at in range(start, end, size)
        ]
        cut = [panel([side[:, a:b] for side in sides]) for a, b in spans]
        kept = [] if real is None else [real[:, a:b].repeat(1, count)[..., None] for a, b in spans]
        signed = [_negate_twins(rows, count) for rows in cut] if self.differentiate else []
        cosines = _Cosines(cut, count, kept) if self.cosine_weight else None
        moments: dict[int, Tensor] = {}  # a panel's rows are [z, 1, ‖z‖²], so Σ K′z and Σ K′

        def collect(i: int, slopes: Tensor, j: int) -> None:
            moments[i] = (
                moments[i].baddbmm_(slopes, signed[j]) if i in moments else slopes @ signed[j]
            )

        total = widen(cut[0].new_zeros(len(cut[0])))
        for i, j, u in distances(cut, self.kernel.scale, Ranks(), local_panels):
            mirrored = i < j < local_panels
            added = cosines.slopes(i, j, u, self.kernel.scale, mirrored) if cosines else None
            values, slopes = (
                self.kernel.with_slope(u, use_expm1)
                if self.differentiate
                else (self.kernel(u, use_expm1), u)
            )
            if kept:
                both = kept[i] * kept[j].mT
                values, slopes = values * both, slopes * both
            row_sums = pair_terms(values, count, i == j).sum(-1)
            total = total.add(row_sums.sum(-1, dtype=total.dtype), alpha=2 if mirrored else 1)
            if self.differentiate:
                if i == j:
                    zero_own_pairs(slopes, count)
                if added is not None:
                    corner = slopes[:, : added.shape[1], : added.shape[2]]
                    corner.add_(added, alpha=4 * self.cosine_weight / self.factor)
                collect(i, slopes, j)
                if mirrored:
                    collect(j, slopes.mT, i)

        pieces = []
        for i in range(len(moments)):
            moment = moments.pop(i)
            radial = moment[..., -2:-1]
            if cosines:
                extra = cosines.radial(i) * (4 * self.cosine_weight / self.factor)
                radial = radial + torch.nn.functional.pad(
                    extra, (0, 0, 0, (count - 1) * extra.shape[1])
                )
            grad = torch.addcmul(moment[..., :-2], cut[i][..., :-2], radial, value=-1)
            pieces.append(_negate_twins(grad, count).chunk(count, 1))
        grads = [
            torch.cat(side, 1) if len(side) > 1 else side[0] for side in zip(*pieces, strict=True)
        ]
        return Sums(
            total, cosines.total(local_panels) if cosines else torch.zeros_like(total), grads
        )


class _Cosines:
    """Squared cosines from the tiles of distances, with slopes that share the kernel's product.

    With w = 1 / ‖z‖, a quarter of the gradient of Σ c² is Σⱼ cwᵢwⱼ zⱼ − Σⱼ c²wᵢ² zᵢ.
    """

    def __init__(self, cut: list[Tensor], count: int, kept: list[Tensor]) -> None:
        self.squares = [rows[:, : rows.shape[1] // count, -1:] for rows in cut]
        self.inverse = [(s + 10 * torch.finfo(s.dtype).eps).rsqrt() for s in self.squares]
        if kept:
            self.inverse = [w * k[:, : w.shape[1]] for w, k in zip(self.inverse, kept, strict=True)]
        self.sums = [s.new_zeros(*s.shape[:2], 2) for s in self.squares]  # Σⱼ c² and Σⱼ cwᵢwⱼ

    def slopes(self, i: int, j: int, u: Tensor, scale: float, mirrored: bool) -> Tensor:
        """cwᵢwⱼ for a tile of `scale` times the squared distances."""
        a, b, both = self.squares[i], self.squares[j].mT, self.inverse[i] * self.inverse[j].mT
        cos = torch.add(a / 2, u[:, : a.shape[1], : b.shape[2]], alpha=-0.5 / scale)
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

    def total(self, panels: int) -> Tensor:
        return widen(torch.cat(self.sums[:panels], 1)[..., 0]).sum(1)


def pair_sum(sides: Sequence[Tensor], kernel: Kernel, use_expm1: Tensor | None) -> Tensor:
    """Σ over i ≠ j of `pair_terms`, in the accumulation dtype, with its gradient."""
    pairs = Pairs(kernel, needs_gradient(sides))
    total, _, grads = pairs.sums(sides, use_expm1)
    return pairs.attached(total, sides, grads)


def needs_gradient(sides: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(side.requires_grad for side in sides)


def _negate_twins(rows: Tensor, sides: int) -> Tensor:
    if sides == 1:
        return rows
    first, twins = rows.chunk(2, 1)
    return torch.cat([first, -twins], 1)
