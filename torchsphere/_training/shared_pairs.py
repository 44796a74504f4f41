"""The sums of `Pairs` over a batch, of which each rank computes its share."""

import torch
from torch import Tensor

from .._base.autograd import linearised
from .._base.numerics import widen
from .._pairs.pull import Pairs
from .batch import Batch


def over_all_pairs(
    pairs: Pairs, sides: list[Tensor], log_inverse_sigma: Tensor, batch: Batch
) -> tuple[Tensor, Tensor]:
    """The kernel's sum with the gradient of both sums, and the squared cosines' sum.

    Each rank takes its own rows against all. All the sides are in units of σ `(views,)`.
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
    total = linearised(
        total, log_inverse_sigma, (everyone - outward).to(log_inverse_sigma.dtype), pairs.factor
    )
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
