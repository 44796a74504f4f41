"""The sum of a kernel over all pairs, differentiable without an n×n matrix.

The sum is one number, so its whole gradient is only n×d. It is collected while each tile is at
hand, and the backward pass has nothing left to keep or to recompute.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.linearised import linearised
from ..base.numerics import widen
from ..base.workspace import fitting, tile_rows
from ..kernel.kernels import Kernel
from ..kernel.tiles import distances, pair_terms, panels, zero_own_pairs


def pair_sum(sides: Sequence[Tensor], kernel: Kernel, wide: Tensor | None) -> Tensor:
    """Σ over i ≠ j of `pair_terms`, in the wide type, for sides of shape `(m, n, d)`."""
    (m, n, d), device = sides[0].shape, sides[0].device
    size = tile_rows(device) // 2
    step = fitting(len(sides) * max(n * d, len(sides) * min(n, size) ** 2), device)
    differentiate = torch.is_grad_enabled() and any(side.requires_grad for side in sides)
    totals = []
    for start in range(0, m, step):
        part = [side[start : start + step] for side in sides] if m > step else sides
        flags = None if wide is None else wide[start : start + step]
        total, pulls = _sum([z.detach() for z in part], kernel, flags, size, differentiate)
        for z, pull in zip(part, pulls, strict=False):
            total = linearised(total, z, pull, -4 * kernel.slope_unit)
        totals.append(total)
    return totals[0] if len(totals) == 1 else torch.cat(totals)


def _sum(
    sides: list[Tensor], kernel: Kernel, wide: Tensor | None, size: int, differentiate: bool
) -> tuple[Tensor, list[Tensor]]:
    """The sum, and for each side the pulls sᵢ Σⱼ sⱼ K′ᵢⱼ (zⱼ − zᵢ), with s = −1 for twins."""
    count = len(sides)
    cut = panels(sides, size)
    signed = [_negate_twins(panel, count) for panel in cut] if differentiate else []
    moments: dict[int, Tensor] = {}  # a panel's rows are [z, 1, ‖z‖²], so Σ K′z and Σ K′ at once

    def collect(i: int, slopes: Tensor, j: int) -> None:
        moments[i] = moments[i].baddbmm_(slopes, signed[j]) if i in moments else slopes @ signed[j]

    total = widen(cut[0].new_zeros(len(cut[0])))
    for i, j, u in distances(cut, kernel.scale, Ranks()):
        if differentiate:
            values, slopes = kernel.with_slope(u, wide)
            if i == j:
                zero_own_pairs(slopes, count)
            else:
                collect(j, slopes.mT, i)
            collect(i, slopes, j)
        else:
            values = kernel(u, wide)
        row_sums = pair_terms(values, count, i == j).sum(-1)
        total = total.add(row_sums.sum(-1, dtype=total.dtype), alpha=1 if i == j else 2)

    pieces = []
    for i in range(len(signed)):
        moment = moments.pop(i)
        pull = torch.addcmul(moment[..., :-2], cut[i][..., :-2], moment[..., -2:-1], value=-1)
        pieces.append(_negate_twins(pull, count).chunk(count, 1))
    return total, [torch.cat(side, 1) for side in zip(*pieces, strict=True)]


def _negate_twins(panel: Tensor, sides: int) -> Tensor:
    if sides == 1:
        return panel
    rows, twins = panel.chunk(2, 1)
    return torch.cat([rows, -twins], 1)
