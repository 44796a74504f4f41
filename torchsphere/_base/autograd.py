"""Derivatives by hand: known in advance, kept in full precision, or refused."""

from typing import Any

import torch
from torch import Tensor

from .precision import full_precision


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


def exact_product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for batches of one shape, with `full_precision` in the backward pass too."""
    kind = _ExactProduct if torch.compiler.is_compiling() else _ExactProductInForwardMode
    product: Tensor = kind.apply(a, b)  # type: ignore[no-untyped-call]
    return product


class _ExactProduct(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (of_a, of_b) = ctx.saved_tensors, ctx.needs_input_grad
        with full_precision(upstream.device):
            return upstream @ b.mT if of_a else None, a.mT @ upstream if of_b else None


class _ExactProductInForwardMode(_ExactProduct):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return tangents[0] @ ctx.saved_tensors[1] + ctx.saved_tensors[0] @ tangents[1]


def underivable(value: Tensor, *inputs: Tensor) -> Tensor:
    """`value`, which was computed from the `inputs` without a gradient, since none seemed needed.

    Under `vmap` and in forward mode a tensor does not show that one is. Asking for it then raises,
    where it would otherwise be silently zero.
    """
    if torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        return value  # a trace with a Python function in it could not be saved
    kind = _Underivable if torch.compiler.is_compiling() else _UnderivableInForwardMode
    guarded: Tensor = kind.apply(value, *inputs)  # type: ignore[no-untyped-call]
    return guarded


_NO_TRANSFORMS = (
    "torchsphere has no derivatives under vmap or in forward mode: call backward on the value "
    "outside of vmap. Leading dimensions (..., n, d) are separate data sets"
)


class _Underivable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        raise RuntimeError(_NO_TRANSFORMS)


class _UnderivableInForwardMode(_Underivable):
    """The compiler refuses a function that has a `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise RuntimeError(_NO_TRANSFORMS)
