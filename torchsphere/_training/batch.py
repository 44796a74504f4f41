"""A training batch, perhaps spread over ranks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._base.numerics import quantile_among
from .._gradient.pair_sum import needs_gradient

RandomOrder: TypeAlias = Callable[[int, torch.device], Tensor]


class Batch(NamedTuple):
    """All ranks' rows `(views, n, d)`, in rank order. Only this rank's have a gradient.

    Attributes:
        real: `(views, n)`, 0 for samples that are all padding and else 1, if there was a mask.
        local: this rank's rows.
    """

    z: Tensor
    real: Tensor | None
    local: slice
    ranks: Ranks

    @classmethod
    def of(cls, z: Tensor, real: Tensor | None, ranks: Ranks, equal: bool) -> "Batch":
        """Gather the rows.

        DDP averages parameter gradients where the chain rule would add them, so the gradient of
        this rank's rows is multiplied by the number of ranks.
        """
        real = None if real is None else real.to(z.dtype)
        if ranks.size == 1:
            return cls(z, real, slice(0, z.shape[1]), ranks)
        sent = z if real is None else torch.cat([z, real[..., None]], -1)
        parts = ranks.concatenate(sent, equal=equal)
        start = sum(part.shape[1] for part in parts[: ranks.rank])
        if real is not None:
            real, parts = torch.cat(parts, 1)[..., -1], [part[..., :-1] for part in parts]
        parts[ranks.rank] = scale_gradient(z, ranks.size)
        return cls(torch.cat(parts, 1), real, slice(start, start + z.shape[1]), ranks)

    def differentiates(self, sides: Sequence[Tensor]) -> bool:
        """Ranks compute parts of each other's gradients, whether or not they need their own."""
        return self.ranks.size > 1 or needs_gradient(sides)

    def mean(self, values: Tensor) -> Tensor:
        """Over the real rows of each view, `(views, 1)`."""
        if self.real is None:
            return values.mean(-1, keepdim=True)
        count = self.real.sum(-1, keepdim=True).clamp(min=1)
        return (values * self.real).sum(-1, keepdim=True) / count

    def usual_square(self, squares: Tensor, inflated: float) -> Tensor:
        """The mean of ‖z‖² in each view, or a high quantile if the mean is `inflated` times it."""
        most = quantile_among(squares.detach(), squares.detach() > 0, 0.95)
        mean = self.mean(squares)
        return most.where(mean > inflated * most, mean)

    def blocks(self, size: int | None, random_order: RandomOrder) -> tuple[int, Tensor | None]:
        """The rows in a block, and if there are several blocks, an order that all ranks share.

        Random blocks keep an estimate unbiased however the batch is sorted.
        """
        n = self.z.shape[1]
        if size is None or size >= n:
            return n, None
        return size, self.ranks.first(random_order(n, self.z.device))


def in_blocks(x: Tensor, size: int) -> Tensor:
    """`(views, n, ...)` as `(views · blocks, size, ...)`, with the last block filled by zeros."""
    padding = (0, 0) * (x.ndim - 2) + (0, -x.shape[1] % size)
    return torch.nn.functional.pad(x, padding).reshape(-1, size, *x.shape[2:])


def scale_gradient(x: Tensor, factor: float) -> Tensor:
    """`x` unchanged, with its gradient multiplied by `factor`."""
    return x.detach() + factor * (x - x.detach())
