"""Whether rows that follow each other are more alike than others, as steps of a track are."""

import torch
from torch import Tensor

from .._base.advice import Advice, Code
from .._base.numerics import directions, norm
from .._base.workspace import chunk_size
from .rows import Rows

_ALIKE = (
    "Neighbouring rows are more alike than others. If they depend on each other, as tokens, views"
    "\n  or frames do, that {}: pass {}. Sorting does no harm."
)
IN_SEQUENCE = Advice(_ALIKE, "alone can reject", Code("groups= to symmetry_test", "--groups"))
DISTORTED = Advice(_ALIKE, "distorts these numbers", Code("groups=", "--groups"))
# For a call whose other options refuse labels:
_ONE_OF_EACH = "only one row of each group"
IN_SEQUENCE_WITHOUT_GROUPS = Advice(_ALIKE, "alone can reject", _ONE_OF_EACH)
DISTORTED_WITHOUT_GROUPS = Advice(_ALIKE, "distorts these numbers", _ONE_OF_EACH)
_NEIGHBOURS = 2048
_CLEAR, _CORRELATION = 4, 0.05  # in standard errors, and the least that matters
_FEWEST_SORTED = 8  # fewer rows are in order by chance


def likeness(u: Tensor, shuffle: Tensor) -> Tensor:
    """How much more alike neighbours are than after a `shuffle`, for directions `(m, n, d)`.

    It is `(m, 2, 3)`: for the cosine and for its square, each of which is 1 for equal rows, the sum
    of the excess over the pairs, its variance for independent rows, and the number of pairs.
    """
    d, sides = u.shape[-1], torch.stack([u, u.take_along_dim(shuffle[..., None], 1)])
    cosines = (sides[:, :, 1:] * sides[:, :, :-1]).sum(-1)
    real = (cosines != 0)[:, :, None]
    terms = torch.stack([cosines, (d * cosines.square() - 1) / (d - 1)], 2)
    by_chance = (terms[1] * real[1]).sum(-1, keepdim=True) / real[1].sum(-1, keepdim=True).clamp(
        min=1
    )
    excess = (terms - by_chance) * real
    pairs = real[0].sum(-1).expand(-1, 2)
    return torch.stack([excess[0].sum(-1), excess.square().sum((0, -1)), pairs], -1)


def are_alike(likeness: Tensor, zscore: float, correlation: float = 0.0) -> Tensor:
    """Whether a `likeness` is so many standard errors, and so large, in either of its terms."""
    excess, variance, pairs = likeness.unbind(-1)
    return (excess > (zscore * variance.sqrt()).maximum(correlation * pairs)).any(-1)


def looks_sorted(x: Tensor, real: Tensor) -> Tensor:
    """For each data set: whether a coordinate or the first plane's angle goes one way only."""
    keys = torch.cat([x, x[..., 1:2].atan2(x[..., :1])], -1)
    steps = keys.diff(dim=1) * (real[:, 1:] & real[:, :-1])[..., None]
    ups, downs = (steps > 0).sum(1), (steps < 0).sum(1)
    # An angle may wrap around once.
    return ((ups.minimum(downs) <= 1) & (ups + downs >= _FEWEST_SORTED)).any(-1)


def follow_each_other(rows: Rows) -> bool:
    """Whether neighbours among the first rows are clearly alike, over the first data sets."""
    count = min(rows.n, _NEIGHBOURS, max(64, chunk_size(4 * rows.d, rows.device)))
    some = rows.sets(slice(chunk_size(16 * count * rows.d, rows.device)))
    u = directions(some.take(slice(0, count)))
    real = norm(u)[..., None]
    u = u.addcmul(real, u.sum(1, keepdim=True) / real.sum(1, keepdim=True), value=-1)
    products = torch.linalg.vecdot(u[:, 1:], u[:, :-1])
    least = torch.maximum(_CLEAR * norm(products.flatten()), _CORRELATION * u.square().sum())
    return bool(products.sum() > least)


def lack_labels(rows: Rows) -> bool:
    """Whether a printout should say that the rows may depend on each other."""
    return rows.groups is None and follow_each_other(rows)
