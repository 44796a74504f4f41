"""Data sets of unequal sizes, and from each its directions in the order of its norms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.limits import check_shape
from ..base.numerics import radii, widen
from ..data.arrays import Array, as_real, as_tensor
from ..data.survey import find_originals, fingerprints_of


@dataclass(frozen=True)
class DataSets:
    """m data sets, of which only some are ever converted at once.

    Attributes:
        given: `(m, n, d)` with padding, or a list of `(nᵢ, d)`.
        lengths: `(m,)`, on the data's device.
    """

    given: Tensor | Array | list[Tensor | Array]
    lengths: Tensor
    longest: int
    d: int

    @classmethod
    def of(cls, x: Any, lengths: Any) -> "DataSets":
        if isinstance(x, Tensor) and x.is_nested:
            x = x.detach().unbind()
        elif str(getattr(x, "dtype", "")) == "object":  # a column of arrays
            x = [*x]
        if isinstance(x, Sequence) and lengths is None:
            return cls._of_list(x)
        if isinstance(x, Sequence) and len({len(item) for item in x}) > 1:
            raise ValueError("lengths is for padded data, but these differ in length: drop it")
        x = as_real(x)
        if x.ndim != 3:
            raise ValueError(
                f"x must be a list of data sets (nᵢ, d), or have shape (m, n, d), got "
                f"{tuple(x.shape)}. For one data set, use symmetry_test"
            )
        check_shape(x.shape, 0)
        (m, n, d), device = x.shape, _device_of(x)
        counts = torch.full((m,), n, device="cpu") if lengths is None else _checked(lengths, m, n)
        return cls(x, counts.to(device), int(counts.max()), d)

    @classmethod
    def _of_list(cls, x: Sequence[Any]) -> "DataSets":
        sets = [as_real(item, f"data set {i}") for i, item in enumerate(x)]
        first = next((item for item in sets if item.ndim != 1 or len(item)), None)
        if first is None:
            raise ValueError("x holds no rows: pass a list of data sets, each of shape (nᵢ, d)")
        for i, item in enumerate(sets):
            if item.shape == (0,) and first.ndim == 2:  # an empty list
                sets[i] = item = first[:0]
            if item.ndim != 2 or item.shape[1] != first.shape[-1]:
                raise ValueError(
                    f"data set {i} (counting from 0) has shape {tuple(item.shape)}, but each must "
                    "have shape (nᵢ, d), with one d for all. For one data set, use symmetry_test"
                )
            if _device_of(item) != _device_of(first):
                raise ValueError(f"data set {i} is on another device than the first: move it")
        check_shape(first.shape, 0, "each data set")
        counts = [item.shape[0] for item in sets]
        lengths = torch.tensor(counts, device=_device_of(first))
        return cls(sets, lengths, max(counts), first.shape[1])

    def __len__(self) -> int:
        return len(self.lengths)

    def padded(self, which: slice) -> tuple[Tensor, Tensor]:
        """Some of them as `(m, n, d)` in the widest dtype, padded with zeros, and the real rows."""
        lengths, places = (
            self.lengths[which],
            torch.arange(max(2, self.longest), device=self.device),
        )
        real = places < lengths[:, None]
        if isinstance(self.given, list):
            rows = torch.cat([as_tensor(item) for item in self.given[which]]).detach()
            starts = lengths.cumsum(0) - lengths
        else:
            x = as_tensor(self.given[which, : self.longest]).detach()
            rows, starts = x.flatten(0, 1), torch.arange(len(x), device=self.device) * x.shape[1]
        rows = torch.cat([rows, rows.new_zeros(1, self.d)])
        return widen(rows[(starts[:, None] + places).where(real, -1)]), real

    @property
    def device(self) -> torch.device:
        return self.lengths.device


def _device_of(x: Tensor | Array) -> torch.device:
    if isinstance(x, Tensor) and x.is_meta:
        raise ValueError("x is on the meta device, where tensors have no values")
    return x.device if isinstance(x, Tensor) else torch.device("cpu")


def _checked(lengths: Any, m: int, n: int) -> Tensor:
    counts = as_tensor(lengths, "lengths").cpu()
    if counts.shape != (m,):
        raise ValueError(
            f"lengths must hold one count for each of the {m:,} data sets, got shape "
            f"{tuple(counts.shape)}. For a mask that is true at the first rows, pass mask.sum(1)"
        )
    bad = (counts != counts.round()) | (counts < 0) | (counts > n)
    if bad.any():
        i = int(bad.nonzero()[0])
        raise ValueError(f"lengths[{i}] is {counts[i]:g}, but must be a whole number from 0 to {n}")
    return counts.long()


class Directions(NamedTuple):
    """For some data sets.

    Attributes:
        u: `(m, n, d)` in float32, by rising norm, and then zeros.
        n: `(m,)`, the rows that have a direction.
        copies: `(m,)`, the rows that repeat another.
    """

    u: Tensor
    n: Tensor
    copies: Tensor


def directions_by_norm(
    x: Tensor, real: Tensor, center: Tensor | str | None, generator: torch.Generator
) -> Directions:
    """Under symmetry these are independent and uniform, whatever the norms are."""
    copies = (find_originals(fingerprints_of(x), x.shape[-1]) >= 0).sum(1)
    # The rows may have come sorted. A shuffle pairs them at random, and breaks ties among norms.
    keys = torch.randint(2**62, real.shape, generator=generator, device=x.device)
    order = keys.where(real, 2**62).argsort()
    x = x.take_along_dim(order[..., None], 1)
    if isinstance(center, str):
        x, real = x[:, 0:-1:2] - x[:, 1::2], real[:, 1::2]
    elif center is not None:
        x = x - center[:, None]
    r = radii(x)
    has_direction = real & (r > 0)
    order = r.where(has_direction, torch.inf).argsort(stable=True)
    u = (x / r[..., None]).where(has_direction[..., None], 0).float()
    return Directions(u.take_along_dim(order[..., None], 1), has_direction.sum(1), copies)
