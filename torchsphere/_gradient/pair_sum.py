"""The sum of a kernel over all pairs, differentiable without an n×n matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.autograd import underivable
from .._compat.pytorch import under_torch_func
from .._kernels.kernels import Kernel
from .._pairs.pull import Pairs


def pair_sum(sides: Sequence[Tensor], kernel: Kernel, use_expm1: Tensor | None) -> Tensor:
    """Σ over i ≠ j of `pair_terms`, in the accumulation dtype, with its gradient."""
    # The compiler would drop the guard below, so there the first derivative is spelled out.
    spelled_out = torch.compiler.is_compiling() and under_torch_func()
    pairs = Pairs(kernel, spelled_out or needs_gradient(sides))
    total, _, grads = pairs.sums(sides, use_expm1)
    if spelled_out:
        changes = (((x - x.detach()) * g).sum((1, 2)) for x, g in zip(sides, grads, strict=True))
        return total + pairs.factor * sum(changes)
    return pairs.attached(total, sides, grads) if grads else underivable(total, *sides)


def needs_gradient(sides: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(side.requires_grad for side in sides)
