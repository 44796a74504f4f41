"""Data sets of unequal sizes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.limits import check_shape
from .._data.arrays import Array, as_real, as_tensor, resolution

_USUAL, _SHORT = 0.95, 128  # a long data set has twice the rows of this share, and more than this


@dataclass(frozen=True)
class DataSets:
    """m data sets, of which only some are ever converted at once.

    Attributes:
        given: `(m, n, d)` with padding, or a list of `(nᵢ, d)`.
        lengths: `(m,)`, on the host.
    """

    given: Tensor | Array | list[Tensor | Array]
    lengths: Tensor
    d: int
    device: torch.device

    @classmethod
    def of(cls, x: Any, lengths: Any) -> "DataSets":
        if isinstance(x, Mapping | Iterator) or hasattr(x, "ngroups"):
            raise TypeError(
                f"x must be a list of data sets, got a {type(x).__name__}: pass list(x.values()) "
                "for a dict, [rows for _, rows in x] for a grouped table, or else list(x)"
            )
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
        return cls(x, counts, d, device)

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
        lengths = torch.tensor([item.shape[0] for item in sets], device="cpu")
        return cls(sets, lengths, first.shape[1], _device_of(first))

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def longest(self) -> int:
        return int(self.lengths.max())

    @property
    def resolution(self) -> float:
        return max(map(resolution, self.given if isinstance(self.given, list) else [self.given]))

    def usual_and_long(self) -> list[Tensor]:
        """The numbers of the data sets, with a few far longer ones apart if there are any."""
        usual = self.lengths.sort().values[int(_USUAL * len(self))]
        long = self.lengths > (2 * usual).clamp(min=_SHORT)
        return [chosen.nonzero()[:, 0] for chosen in (~long, long) if chosen.any()]

    def padded(self, which: Tensor, longest: int) -> tuple[Tensor, Tensor]:
        """Some of them as `(m, longest, d)`, padded with zeros, and which rows are real."""
        lengths = self.lengths[which].to(self.device)
        places = torch.arange(longest, device=self.device)
        real = places < lengths[:, None]
        if isinstance(self.given, list):
            rows = torch.cat([as_tensor(self.given[i]) for i in which.tolist()]).detach()
            starts = lengths.cumsum(0) - lengths
        else:
            index = which if isinstance(self.given, Tensor) else which.numpy()
            x = as_tensor(self.given[:, :longest][index]).detach()
            rows, starts = x.flatten(0, 1), torch.arange(len(x), device=self.device) * x.shape[1]
        rows = torch.cat([rows, rows.new_zeros(1, self.d)])
        return rows[(starts[:, None] + places).where(real, -1)], real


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
