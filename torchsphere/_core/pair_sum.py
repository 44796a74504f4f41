"""The sum of a kernel over all pairs, differentiable without an n×n matrix.

The sum is one number, so its whole gradient is only n×d. It is collected while each tile is at
hand, and the backward pass has nothing left to keep or to recompute.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .kernels import Kernel
from .numerics import fitting, tile_rows, widen
from .ranks import Ranks
from .tiles import distances, pair_terms, panels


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
        total, gradients = _sum([z.detach() for z in part], kernel, flags, size, differentiate)
        for z, gradient in zip(part, gradients, strict=False):
            total = _Linearised.apply(total, z, gradient)  # type: ignore[no-untyped-call]
        totals.append(total)
    return totals[0] if len(totals) == 1 else torch.cat(totals)


def _sum(
    sides: list[Tensor], kernel: Kernel, wide: Tensor | None, size: int, differentiate: bool
) -> tuple[Tensor, list[Tensor]]:
    """The sum, and for each side ∂/∂zᵢ = 4 sᵢ Σⱼ sⱼ K′ᵢⱼ (zᵢ − zⱼ), with s = −1 for twins."""
    count = len(sides)
    cut = panels(sides, size)
    signed = [_negate_twins(panel, count) for panel in cut] if differentiate else []
    pulls = [torch.zeros_like(panel) for panel in signed]
    total = widen(cut[0].new_zeros(len(cut[0])))
    for i, j, u in distances(cut, kernel.scale, Ranks()):
        if differentiate:
            slopes = kernel.slope(u)
            if i == j:
                quadrants = slopes.unflatten(2, (count, -1)).unflatten(1, (count, -1))
                quadrants.diagonal(dim1=2, dim2=4).zero_()
            else:
                pulls[j].baddbmm_(slopes.mT, signed[i])
            pulls[i].baddbmm_(slopes, signed[j])
        terms = pair_terms(kernel(u, wide), count, i == j)
        total = total.add(widen(terms.sum(-1)).sum(-1), alpha=1 if i == j else 2)

    # A panel's rows are [z, 1, ‖z‖²], so a pull holds both Σ K′z and Σ K′.
    pieces = []
    for panel, pull in zip(cut, pulls, strict=False):
        gradient = torch.addcmul(pull[..., :-2], panel[..., :-2], pull[..., -2:-1], value=-1)
        pieces.append(_negate_twins(gradient.mul_(-4), count).chunk(count, 1))
    return total, [torch.cat(side, 1) for side in zip(*pieces, strict=True)]


def _negate_twins(panel: Tensor, sides: int) -> Tensor:
    if sides == 1:
        return panel
    rows, twins = panel.chunk(2, 1)
    return torch.cat([rows, -twins], 1)


class _Linearised(torch.autograd.Function):
    """`value`, with a known `gradient` with respect to `z`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, z: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("torchsphere has first derivatives only: drop create_graph=True")
        (gradient,) = ctx.saved_tensors
        return upstream, gradient * upstream.to(gradient.dtype)[:, None, None], None
