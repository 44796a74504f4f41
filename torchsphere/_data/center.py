"""The center of symmetry: the origin, a known point, an estimate, or removed by differences."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._base.checks import check_option
from .._base.numerics import accumulation_dtype, radii, widen
from .arrays import Data, as_tensor, broadcasts
from .rows import Rows

CenterLike: TypeAlias = str | Data | None
Center: TypeAlias = str | Tensor | None

_MAX_STEPS = 500
_TOLERANCE = 1e-7


def mean(rows: Rows) -> Tensor:
    """The mean row of each data set, `(m, d)`."""
    total = torch.zeros(rows.m, rows.d, dtype=accumulation_dtype(rows.device), device=rows.device)
    for piece in rows.pieces():
        total += (widen(piece) / rows.n).sum(1)
    return rows.ranks.sum(total)


def spatial_median(rows: Rows) -> Tensor:
    """The point with the least total distance to the rows, `(m, d)`.

    This is Weiszfeld's iteration, with Vardi and Zhang's step for an iterate that is itself a row.
    """
    center = mean(rows)
    for _ in range(_MAX_STEPS):
        sums = center.new_zeros(rows.m, rows.d + 2)
        for piece in rows.pieces():
            offset = widen(piece) - center[:, None]
            distance = radii(offset)[..., None]
            apart = distance > rows.n * torch.finfo(center.dtype).tiny
            weight = torch.where(apart, 1 / distance, 0)
            sums += torch.cat([offset * weight, weight, ~apart], -1).sum(1)
        pull, weight, coincident = rows.ranks.sum(sums).split([rows.d, 1, 1], -1)
        force = radii(pull)[:, None]
        pull = torch.where(force > coincident, pull * (1 - coincident / force), 0)
        center = center + torch.where(weight > 0, pull / weight, 0)
        # The step, as a fraction of the harmonic mean of the distances:
        if radii(pull).max() / rows.n < _TOLERANCE:
            break
    return center


ESTIMATES: dict[str, Callable[[Rows], Tensor]] = {"median": spatial_median, "mean": mean}


def parse_center(center: CenterLike) -> Center:
    """Check what can be checked without the data."""
    if center is None:
        return None
    if isinstance(center, str):
        return check_option("center", center, ("differences", *ESTIMATES), "None, or a vector")
    point = as_tensor(center, "center").detach()
    if not point.isfinite().all():
        raise ValueError("center has NaN or infinity: pass a finite vector")
    return point


def fit_center(center: Center, rows: Rows) -> Center:
    """Give a known center one row for each data set, `(m, d)`."""
    return center_for_each(center, (*rows.batch, rows.d), rows.device)


def center_for_each(center: Center, shape: tuple[int, ...], device: torch.device) -> Center:
    """`fit_center` for data sets whose centers have this shape, `(..., d)`."""
    if not isinstance(center, Tensor):
        return center
    if center.shape[-1:] != shape[-1:] or not broadcasts(center, shape):
        raise ValueError(
            f"center must be a vector of length d = {shape[-1]}, or one for each data set, "
            f"got shape {tuple(center.shape)}"
        )
    return center.to(device, accumulation_dtype(device)).expand(shape).reshape(-1, shape[-1])
