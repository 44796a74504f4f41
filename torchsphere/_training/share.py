"""Add an objective's gradient to the one that arrives, as a fixed share of its norm.

The tensor forks. One branch goes on, and the other gives the objective, which rejoins it with a
weight of 1. So both gradients meet at the fork, within one backward pass that a compiler can trace.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.numerics import radii, working_dtype


def with_share(z: Tensor, objective: Callable[[Tensor], Tensor], share: Tensor) -> Tensor:
    """A copy of `z`, whose gradient g becomes g + share · ‖g‖ h / ‖h‖, for the objective's h."""
    onward, scored = _Fork.apply(z, share)  # type: ignore[no-untyped-call]
    joined: Tensor = _Rejoin.apply(onward, objective(scored))  # type: ignore[no-untyped-call]
    return joined


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(share)
        return z.view_as(z), z.to(working_dtype(z), copy=True)

    @staticmethod
    def backward(ctx: Any, g: Tensor, h: Tensor) -> tuple[Tensor, None]:
        if not g.numel():
            return g, None
        (share,) = ctx.saved_tensors
        # An objective without a gradient adds nothing. An overflow in g must still show.
        unit = (h / _norm(h).to(h.dtype)).nan_to_num(0, 0, 0)
        return torch.addcmul(g.to(h.dtype), unit, (share * _norm(g)).to(h.dtype)).to(g.dtype), None


class _Rejoin(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, objective: Tensor) -> Tensor:
        ctx.dtype = objective.dtype
        return z.clone()  # the next layer may work in place

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, Tensor]:
        return g, g.new_ones((), dtype=ctx.dtype)


def _norm(x: Tensor) -> Tensor:
    return radii(x.flatten())
