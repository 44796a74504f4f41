"""From a model's output, with its views, positions and padding, to one row for each sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import widen, working_dtype
from .._base.seeds import RandomKeys
from .._base.workspace import chunk_size
from .arrays import as_tensor

POOLS = ("random", "mean", "first", "last")


class Pooled(NamedTuple):
    """Rows `(views, n, d)`, and which have a real position `(views, n)` if there was a mask."""

    rows: Tensor
    real: Tensor | None


def check_layout(layout: object) -> str:
    """Return `layout` if it names the axes."""
    if not isinstance(layout, str):
        raise TypeError(f"layout must be a string such as 'ntd', got {layout!r}")
    once = layout.count("n") == layout.count("d") == 1 and layout.count("v") <= 1
    if not (once and layout.isalpha()):
        raise ValueError(
            f"layout {layout!r} must have one letter for each axis: one n for the samples, one d "
            "for the features, perhaps a v for views, and others for positions, as in 'ntd'"
        )
    return str(layout)


def pool_positions(
    z: Tensor, layout: str, mask: Tensor | None, pool: str, random_keys: RandomKeys
) -> Pooled:
    """One row for each view of each sample. A sample that is all padding gets a zero row."""
    if z.ndim != len(layout):
        raise ValueError(
            f"layout {layout!r} names {len(layout)} axes, but z has shape {tuple(z.shape)}"
        )
    if _is_float8(z):
        rows, real = pool_positions(z.float(), layout, mask, pool, random_keys)
        return Pooled(rows.to(z.dtype), real)
    if mask is not None:
        mask = _arranged(_checked(mask, z, layout).unsqueeze(layout.index("d")), layout)
    z = _arranged(z, layout)
    views, n, positions, d = z.shape
    if not positions:
        raise ValueError("z has no position to take a row from")

    if positions == 1:
        rows = z[:, :, 0]
    elif pool == "mean":
        count = positions if mask is None else mask.sum(2).clamp(min=1)
        real = z if mask is None else z.where(mask, 0)  # padding may hold NaN
        rows = real.sum(2, dtype=working_dtype(z)) / count
        rows = rows.to(z.dtype) if z.is_floating_point() else rows
    else:
        keys = torch.arange(1, positions + 1, device=z.device)[:, None].expand(views, n, -1, 1)
        if pool == "random":
            keys = random_keys(keys.shape, z.device)
        keys = keys.flip(2) if pool == "first" else keys
        chosen = (keys if mask is None else keys * mask).argmax(2, keepdim=True)
        rows = z.gather(2, chosen.expand(views, n, 1, d))[:, :, 0]
    if mask is None:
        return Pooled(rows, None)
    return Pooled(rows.where(mask.any(2), 0), mask.any(2)[..., 0])


def all_positions(z: Tensor, layout: str, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Every real position of every view as a row, sample after sample, and its sample's number."""
    mask = _real_positions(z, layout, mask)
    z, real = (_arranged(x, layout).transpose(0, 1).flatten(1, 2) for x in (z, mask))
    samples, positions, _ = real.nonzero(as_tuple=True)
    return (z.float() if _is_float8(z) else z)[samples, positions], samples


def _real_positions(z: Tensor, layout: str, mask: Tensor | None) -> Tensor:
    """The mask as booleans, with an axis of size 1 for d."""
    if mask is None:
        mask = torch.ones(positions_shape(z.shape, layout), dtype=torch.bool, device=z.device)
    return _checked(mask, z, layout).unsqueeze(layout.index("d"))


def sample_moments(z: Tensor, layout: str, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Over each sample's real positions in all views: their number, mean and summed ‖z − mean‖²."""
    mask, axis = _real_positions(z, layout, mask), layout.index("n")
    step = chunk_size(4 * z.numel() // max(1, z.shape[axis]), z.device)
    pieces = zip(z.split(step, axis), mask.split(step, axis), strict=True)
    moments = (_moments(_arranged(x, layout), _arranged(real, layout)) for x, real in pieces)
    count, mean, squares = map(torch.cat, zip(*moments, strict=True))
    return count, mean, squares


def _moments(z: Tensor, real: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By way of one of the sample's own positions, so that equal ones differ by exactly zero."""
    z, real = (x.transpose(0, 1).flatten(1, 2) for x in (z.float() if _is_float8(z) else z, real))
    first = widen(z.take_along_dim(real.byte().argmax(1, keepdim=True), 1))
    z, count = (z - first).masked_fill_(~real, 0), real.sum((1, 2))  # padding may hold NaN
    mean = z.sum(1, keepdim=True) / count.clamp(min=1)[:, None, None]
    return count, (first + mean)[:, 0], z.sub_(mean).mul_(real).square_().sum((1, 2))


def _is_float8(z: Tensor) -> bool:
    """Few operators take those types."""
    return z.is_floating_point() and z.dtype.itemsize == 1


def likely_layouts(
    shape: Sequence[int], samples: int | None = None, *, besides: str | None = None
) -> str:
    """For a message: the usual layouts that fit a shape, with so many samples if that is known.

    It is empty if the only one is that `besides`, which has been tried.
    """
    places = "thw"[5 - len(shape) :] if len(shape) in (4, 5) else "p" * (len(shape) - 2)
    if len(shape) < 3:
        usual = {"nd": "rows"}
    elif len(shape) == 3:
        usual = {
            "ntd": "tokens",
            "tnd": "tokens with the sequence first",
            "ndt": "1-d feature maps",
        }
        usual |= {"vnd": "views", "nvd": "views after the samples"}
    else:
        usual = {f"nd{places}": "feature maps", f"n{places}d": "those with the channels last"}
        usual[f"vn{places[1:]}d"] = "views"
    fitting = {x: use for x, use in usual.items() if shape and shape[x.index("n")] == samples}
    offered = [f"{x!r} for {use}" for x, use in (fitting or usual).items() if x != besides]
    return "layout=" * bool(offered) + ", ".join(offered)


def positions_shape(shape: Sequence[int], layout: str) -> tuple[int, ...]:
    """The shape without d, which a mask must have."""
    return tuple(size for size, letter in zip(shape, layout, strict=True) if letter != "d")


def _arranged(x: Tensor, layout: str) -> Tensor:
    """`(views, n, positions, d)`."""
    if "v" not in layout:
        x, layout = x[None], "v" + layout
    x = x.movedim([layout.index(letter) for letter in "vnd"], [0, 1, -1])
    return x.reshape(x.shape[0], x.shape[1], math.prod(x.shape[2:-1]), x.shape[-1])


def _checked(mask: Tensor, z: Tensor, layout: str) -> Tensor:
    shape = positions_shape(z.shape, layout)
    if not isinstance(mask, Tensor):
        array = np.asarray(mask)
        mask = as_tensor(array, "mask")
        mask = mask.long() if array.dtype.kind in "iub" else mask
    if tuple(mask.shape) != shape:
        raise ValueError(
            f"mask must have the shape of z without d, {shape}, got {tuple(mask.shape)}"
        )
    can_look = mask.is_floating_point() and mask.is_cpu and not torch.compiler.is_compiling()
    if can_look and (mask < 0).any():
        raise ValueError(
            "mask must be true or 1 at real positions: for an additive one, pass mask == 0"
        )
    mask = mask.to(z.device)
    if not mask.dtype.is_signed:
        return mask.bool()
    # Labels mark padding with −100, and then 0 is a label like any other.
    return torch.where((mask < 0).any(), mask >= 0, mask != 0)
