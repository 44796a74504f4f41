"""From what a model gives to a `Batch`: the layout, the mask, and the other ranks' rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._base.distributed import Ranks, RanksLike
from .._base.limits import check_shape
from .._base.seeds import RandomKeys
from .._data.arrays import as_tensor
from .._data.layout import pool_positions
from .batch import Batch

_MOST_VIEWS = 12  # multi-crop training goes up to about this


class Preparation(NamedTuple):
    """The options of a regularizer that say what its rows are."""

    layout: str | None
    pool: str
    distributed: RanksLike
    equal_batches: bool
    random_keys: RandomKeys

    def batch(self, z: Tensor, mask: Tensor | None) -> Batch:
        z, real, ranks = as_tensor(z, "z"), None, Ranks.if_running(self.distributed, z)
        if self.layout is None:
            check_shape(z.shape, 0, "z")
            z = z.reshape(math.prod(z.shape[:-2]), *z.shape[-2:])
        else:
            z, real = pool_positions(z, self.layout, mask, self.pool, self.random_keys)
            check_shape(z.shape, 0, "z")
            if real is None and ranks.size > 1:  # another rank may have a mask
                real = z.new_ones(z.shape[:2])
        return Batch.of(z, real, ranks, self.equal_batches)


def unlikely_views(shape: Sequence[int]) -> bool:
    """Whether the axes before the last two are probably something other than views."""
    views = math.prod(shape[:-2])
    return len(shape) > 3 or views > _MOST_VIEWS or (len(shape) == 3 and views > max(shape[1], 4))
