"""Attach a gradient that is already known to a value that was computed without autograd."""

from typing import Any

import torch
from torch import Tensor


def linearised(value: Tensor, x: Tensor, slope: Tensor, factor: float = 1.0) -> Tensor:
    """`value`, whose gradient with respect to `x` is `factor` · `slope`.

    The leading dimensions of `x` and `slope` are those of `value`.
    """
    attached: Tensor = _Linearised.apply(value, x, slope, factor)  # type: ignore[no-untyped-call]
    return attached


class _Linearised(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, x: Tensor, slope: Tensor, factor: float) -> Tensor:
        ctx.save_for_backward(slope)
        ctx.factor = factor
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("torchsphere has first derivatives only: drop create_graph=True")
        (slope,) = ctx.saved_tensors
        scale = (ctx.factor * upstream).to(slope.dtype)
        return upstream, slope * scale[(..., *[None] * (slope.ndim - scale.ndim))], None, None
