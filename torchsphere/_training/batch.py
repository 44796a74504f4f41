"""A training batch, perhaps spread over ranks, and each rank's share of its pairs."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.base.distributed import Ranks
from .._core.base.numerics import linearised, widen
from .._core.gradient.pair_sum import Pairs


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

    def mean(self, values: Tensor) -> Tensor:
        """Over the real rows of each view, `(views, 1)`."""
        if self.real is None:
            return values.mean(-1, keepdim=True)
        count = self.real.sum(-1, keepdim=True).clamp(min=1)
        return (values * self.real).sum(-1, keepdim=True) / count


def over_all_pairs(
    pairs: Pairs, sides: list[Tensor], log_zoom: Tensor, batch: Batch
) -> tuple[Tensor, Tensor]:
    """The kernel's sum with the gradient of both sums, and the squared cosines' sum.

    Each rank takes its own rows against all. `log_zoom` `(views,)` has scaled all the sides.
    """
    ranks, local, real = batch.ranks, batch.local, batch.real
    if ranks.size == 1:
        total, cosines, grads = pairs.sums(sides, real=real)
        return pairs.attached(total, sides, grads), cosines
    first = [side.detach().roll(-local.start, 1) for side in sides]
    real = None if real is None else real.roll(-local.start, 1)
    total, cosines, grads = pairs.sums(first, real=real, n_local=local.stop - local.start)
    sides = [side[:, local] for side in sides]
    # The scale also acts through the other ranks' rows, whose grads only they know.
    outward = torch.zeros_like(total)
    for side, grad in zip(sides, grads, strict=False):
        outward += widen((side.detach() * grad).sum(-1)).sum(-1)
    total, cosines, everyone = ranks.sum(torch.stack([total, cosines, outward]))
    total = linearised(total, log_zoom, (everyone - outward).to(log_zoom.dtype), pairs.factor)
    return pairs.attached(total, sides, grads), cosines


def over_blocks(
    pairs: Pairs, sides: list[Tensor], order: Tensor, size: int, batch: Batch
) -> tuple[Tensor, Tensor]:
    """The same for the pairs inside blocks of the rows in `order`, which are dealt to the ranks."""
    (views, n, d), ranks = sides[0].shape, batch.ranks
    sums = widen(sides[0].new_zeros(2, views))
    grads = [torch.zeros_like(side) for side in sides if pairs.differentiate]
    low, high = (n // size * rank // ranks.size * size for rank in (ranks.rank, ranks.rank + 1))
    for start, end, rows in ((low, high, size), (n - n % size, n, n % size * (ranks.rank == 0))):
        if rows < 2 or start == end:
            continue
        index = order[start:end]
        blocks = [side.detach().index_select(1, index).view(-1, rows, d) for side in sides]
        real = None if batch.real is None else batch.real[:, index].reshape(-1, rows)
        block_sums = pairs.sums(blocks, real=real)
        sums += torch.stack([block_sums.kernel, block_sums.cosines]).view(2, views, -1).sum(-1)
        for grad, part in zip(grads, block_sums.grads, strict=True):
            grad.index_copy_(1, index, part.reshape(views, -1, d))
    total, cosines = ranks.sum(sums)
    return pairs.attached(total, sides, [ranks.sum(grad) for grad in grads]), cosines


def scale_gradient(x: Tensor, factor: float) -> Tensor:
    """`x` unchanged, with its gradient multiplied by `factor`."""
    return x.detach() + factor * (x - x.detach())
