"""A differentiable sum whose terms are computed again in the backward pass, one at a time.

A checkpoint for each term would do the same. But it leaves small objects between the large freed
ones, and those keep the allocator from reusing the memory.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.precision import full_precision


def sum_over_spans(term: Callable[..., Tensor], count: int, step: int, *inputs: Tensor) -> Tensor:
    """Σ term(span, *inputs) over slices of `step` that cover `count`. Only inputs get gradients."""
    spans = [slice(start, start + step) for start in range(0, count, step)]
    if len(spans) == 1:
        return term(spans[0], *inputs)
    total: Tensor = _Recomputed.apply(term, spans, *inputs)  # type: ignore[no-untyped-call]
    return total


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: Callable[..., Tensor], spans: list[slice], *inputs: Tensor) -> Any:
        ctx.term, ctx.spans = term, spans
        ctx.save_for_backward(*inputs)
        total = term(spans[0], *inputs)
        for span in spans[1:]:
            total += term(span, *inputs)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("torchsphere has first derivatives only: drop create_graph=True")
        needed = ctx.needs_input_grad[2:]
        inputs = [
            x.detach().requires_grad_(n) for x, n in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad(), full_precision(upstream.device):
            for span in ctx.spans:
                ctx.term(span, *inputs).backward(upstream)
        return None, None, *(x.grad for x in inputs)
