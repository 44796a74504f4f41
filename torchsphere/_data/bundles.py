"""Bundles: a few independent sets of rows, each made of whole groups if there are any.

A jackknife leaves out a bundle at a time, and the sums between bundles give a standard deviation.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._base.seeds import Seeds
from .arrays import Array
from .groups import from_zero, on_device

# Each bundle costs the moments a d×d matrix, so those take 20, and 6 where no error is estimated.
# The sums between two bundles cost one number, so those take 64.
FEW, USUAL, MANY = 6, 20, 64


@dataclass(frozen=True)
class Bundles:
    """The bundle of each row.

    Attributes:
        numbers: `(n,)`. A row whose number is `count` belongs to none.
        of_groups: whether they hold whole groups, so that rows of one may depend on each other.
    """

    numbers: Array
    count: int
    of_groups: bool = True

    @classmethod
    def dealt(cls, groups: Array, seeds: Seeds, most: int = USUAL) -> "Bundles":
        """The groups, dealt at random. Equal labels are dealt alike."""
        places = random_places(groups, seeds)
        return cls(places % most, min(most, int(places.max()) + 1))

    @classmethod
    def in_turn(cls, groups: Array, most: int = MANY) -> "Bundles":
        """The groups, dealt in the order of their numbers, so that no seed changes them."""
        places = from_zero(groups)
        return cls(places % most, min(most, int(places.max()) + 1))

    @classmethod
    def of_rows(cls, n: int, count: int) -> "Bundles":
        """Independent rows, dealt in turn. The remainder is in none, so that all are as large."""
        places = np.arange(n)
        return cls(np.where(places < n - n % count, places % count, count), count, of_groups=False)

    def only(self, index: Tensor) -> "Bundles":
        """Those of the rows with these numbers, `(1, count)`."""
        return replace(self, numbers=self.numbers[index[0].numpy(force=True)])

    def members(self, like: Tensor, *, rest: bool = False) -> Tensor:
        """The indicator `(count, n)`, with one more row for the `rest` if that is asked for."""
        bundles = torch.arange(self.count + rest, device=like.device)[:, None]
        return (bundles == on_device(self.numbers, like)).to(like.dtype)


def random_places(groups: Array, seeds: Seeds) -> Array:
    """For each row, the place of its group in a random order of the groups."""
    groups = from_zero(groups)
    return np.asarray(seeds.on_the_host("bundles").permutation(groups.max() + 1))[groups]
