"""Two measures of collapse, which ζ alone can miss: a cloud shrunk to zero is spherical."""

import torch
from torch import Tensor

from ..base.numerics import radii, widen


def effective_rank(x: Tensor) -> Tensor:
    """The exponential of the entropy of the centered rows' singular values, from 0 to d.

    The measure is Roy and Vetterli's (2007). Constant rows have rank 0.
    """
    x = widen(x) - x[:1]
    singular = torch.linalg.svdvals(x - x.mean(0))
    total = singular.sum()
    return torch.where(total > 0, torch.special.entr(singular / total).sum().exp(), 0)


def radius_spread(x: Tensor) -> Tensor:
    """The standard deviation of the rows' lengths over their mean."""
    r = radii(x)
    return torch.where(r.mean() > 0, (r / r.mean()).std(), 0)
