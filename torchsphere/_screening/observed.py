"""One pass over the data sets: each one's sums, and whatever could make its p-value mislead."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.limits import MAX_NUMBER
from .._base.numerics import directions, radii, widen
from .._base.seeds import keys_from
from .._base.workspace import chunk_size
from .._data.center import Center
from .._data.copies import confirmed, find_originals, fingerprints_of
from .._data.rows import Rows
from .._data.sequences import likeness, looks_sorted
from .._data.survey import is_discrete, moment_sums
from .data_sets import DataSets
from .sums import numbers_held, prefix_sums

# Rounding makes the lengths of unit vectors differ, by amounts that depend on their directions.
_ROUNDED = 2e-3  # covers a text file with three decimals
_ROUNDINGS = 4


class Observed(NamedTuple):
    """For m data sets.

    Attributes:
        sums: `(m, len(SUMS))`.
        n: the rows that have a direction, after pairing.
        rows: those before it.
        first_bad_row: the first with NaN or infinity, or −1.
        copies: the rows that repeat another.
        moments: the `moment_sums` of the rows less their known center.
        likeness: that of rows that follow each other, or zeros if they look sorted.
        in_order: whether they do look sorted.
    """

    sums: Tensor
    n: Tensor
    rows: Tensor
    first_bad_row: Tensor
    copies: Tensor
    moments: Tensor
    likeness: Tensor
    in_order: Tensor


def observe(sets: DataSets, center: Center, generator: torch.Generator) -> Observed:
    """A few at a time. The long ones come apart, so that the others are not padded like them."""
    buffers, resolution = list[Tensor](), sets.resolution
    for alike in sets.usual_and_long():
        longest = max(2, int(sets.lengths[alike].max()))
        held = numbers_held(longest, sets.d, sets.device) + 8 * longest * sets.d
        for which in alike.split(chunk_size(held, sets.device)):
            index = which.to(sets.device)
            point = center[index] if isinstance(center, Tensor) else center
            found = _observe(*sets.padded(which, longest), point, resolution, generator)
            buffers = buffers or [x.new_empty(len(sets), *x.shape[1:]) for x in found]
            for buffer, values in zip(buffers, found, strict=True):
                buffer[index] = values
    return Observed(*buffers)


def _observe(
    x: Tensor, real: Tensor, center: Center, resolution: float, generator: torch.Generator
) -> Observed:
    bad = ~(x.abs().amax(-1) <= min(MAX_NUMBER, torch.finfo(x.dtype).max))
    first_bad_row = bad.byte().argmax(1).where(bad.any(1), -1)
    copies, zero = _count_copies(x, real, resolution), ~x.any(-1)
    # Away from the origin, zero rows would form a cluster.
    real = real & (~zero | is_discrete(copies, (~zero).sum(1))[:, None])
    x = widen(x) - center[:, None] if isinstance(center, Tensor) else widen(x)
    x, rows = x * real[..., None], real.sum(1)
    moments = moment_sums(x)

    # The rows may have come sorted, so they are paired at random.
    order = keys_from(generator)(real.shape, x.device).where(real, 2**31).argsort()
    about_center = (
        x - x.sum(1, keepdim=True) / rows[:, None, None] if isinstance(center, str) else x
    )
    alike = likeness(directions(about_center * real[..., None]).float(), order)
    in_order = looks_sorted(about_center, real)
    alike = alike * ~in_order[:, None, None]
    if isinstance(center, str):
        x, real = x.take_along_dim(order[..., None], 1), real.gather(1, order)
        x = (x[:, 0:-1:2] - x[:, 1::2]) * real[:, 1::2, None]

    # Under symmetry the directions are independent and uniform, also in the order of the norms.
    r = radii(x)
    order = _blurred(r, resolution, generator).where(r > 0, torch.inf).argsort()
    u, n = directions(x).float().take_along_dim(order[..., None], 1), (r > 0).sum(1)
    sums = prefix_sums(u).take_along_dim((n - 1).clamp(min=0)[None, :, None], -1)[..., 0]
    return Observed(sums.T, n, rows, first_bad_row, copies, moments, alike, in_order)


def _blurred(r: Tensor, resolution: float, generator: torch.Generator) -> Tensor:
    """Norms to sort by. Noise drowns their rounding, so ties and near ties fall at random."""
    noise = torch.empty_like(r, dtype=torch.float32).normal_(generator=generator)
    return r.addcmul(r, noise, value=max(_ROUNDED, _ROUNDINGS * resolution))


def _count_copies(x: Tensor, real: Tensor, resolution: float) -> Tensor:
    original = find_originals(fingerprints_of(widen(x)), x.shape[-1], resolution)
    spread = ((widen(x) - x[:, :1]).abs() * real[..., None]).sum(1) / real.sum(1, keepdim=True)
    return confirmed(Rows.of(x), original, spread[:, None], resolution).sum(1)
