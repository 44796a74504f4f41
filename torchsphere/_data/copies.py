"""Rows that repeat others, up to rounding: suspected by their fingerprints, and then confirmed."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._base.advice import Advice, Code
from .._base.constants import constants
from .._base.numerics import accumulation_dtype, radii, widen
from .._base.workspace import chunk_size
from .rows import Rows, first_of

ROWS_COMPARED = 2**21
PROBES, FINGERPRINT_SIZE = 8, 4
_ROUNDING = 1e-5  # one input embedded in two batches differs by less
_ROUNDINGS = 8  # and by less than so many of its dtype
_COLUMN_TOLERANCE = 1e-3  # of a column's deviation
_FEW_DIMENSIONS = 8  # in fewer, distinct rows come that close by chance
_FAR_CLOSER = 10  # times
# A row may have 8 versions, each rounded in its own way. More than that are a cluster.
_FURTHER = range(8, 20)


def fingerprints_of(x: Tensor, r: Tensor | None = None) -> Tensor:
    """A few numbers that tell widened rows apart: cosines, and last the log length."""
    r = (radii(x) if r is None else r)[..., None]
    probes = probes_for(x.shape[-1], x.device)[:, : FINGERPRINT_SIZE - 1]
    return torch.cat([(x @ probes).div_(r), r.log()], -1)


def order_of(fingerprints: Tensor) -> Tensor:
    """An order in which copies are neighbours. Zero rows have no cosines, and come last."""
    return torch.add(fingerprints[..., 0], fingerprints[..., -1], alpha=0.01).argsort(stable=True)


def find_originals(fingerprints: Tensor, d: int, resolution: float = 0.0) -> Tensor:
    """For each row, by its fingerprint `(m, n, size)`, the number of one that it repeats, or −1.

    With the `resolution` of half precision these are only suspects, until they are `confirmed`.
    """
    order, (m, n, _) = order_of(fingerprints), fingerprints.shape
    ordered = fingerprints.gather(1, order[..., None].expand_as(fingerprints))
    if not resolution or d < _FEW_DIMENSIONS or n < 2:
        apart, before = ordered.diff(dim=1).abs_().amax(-1), order[:, :-1]
        exact = 100 * torch.finfo(fingerprints.dtype).eps
        same = apart <= (_ROUNDING / math.sqrt(d) if d >= _FEW_DIMENSIONS else min(exact, 1e-7))
    else:  # other rows now come between two copies, so each row looks further back
        reach = max(1, min(n - 1, int(16 * resolution * n) + 4, ROWS_COMPARED // (m * n)))
        ordered[..., -1] /= math.sqrt(d)  # normalising a row rounds its length as a whole
        padded = torch.nn.functional.pad(ordered, (0, 0, reach - 1, 0), value=math.inf)
        gaps = (padded[:, :-1].unfold(1, reach, 1) - ordered[:, 1:, :, None]).abs_().amax(2)
        apart, nearest = gaps.nan_to_num_(math.inf).min(-1)
        places = torch.arange(1 - reach, n - reach, device=order.device) + nearest
        before = order.gather(1, places.clamp(min=0))
        same = apart <= _ROUNDINGS * resolution / math.sqrt(d)
    return torch.full_like(order, -1).scatter_(1, order[:, 1:], before.where(same, -1))


def confirmed(rows: Rows, original: Tensor, deviation: Tensor, resolution: float) -> Tensor:
    """Which suspects `(m, n)` do repeat their `original`, given the columns' standard `deviation`.

    In half precision, rows with an offset and rows of a tight cluster also agree to within
    rounding. So a row that is not equal to its original must be far closer to it than to others.
    """

    def distance_if_agreeing(x: Tensor, other: Tensor) -> Tensor:
        """The fingerprints compare whole rows, and a column of timestamps makes those all alike."""
        tolerance = max(_COLUMN_TOLERANCE, _ROUNDINGS * resolution) * deviation
        rounding = _ROUNDINGS * max(resolution, torch.finfo(x.dtype).eps) * widen(other).abs()
        agrees = ((widen(x) - other).abs() <= tolerance + rounding).all(-1)
        return _distance(x, other).where(agrees, math.inf)

    apart = _to_partners(rows, original >= 0, original, distance_if_agreeing)
    copy = apart < math.inf
    if not resolution or not (near := copy & (apart > 0)).any():
        return copy
    for other in _further_neighbours(rows, near).unbind(-1):
        copy &= _FAR_CLOSER * apart < _to_partners(rows, near & copy, other, _distance)
    return copy


def _distance(x: Tensor, other: Tensor) -> Tensor:
    return radii(widen(x) - other)


def _to_partners(
    rows: Rows, chosen: Tensor, partners: Tensor, measure: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """`measure` between each chosen row and its partner, `(m, n)`. The others get infinity."""
    found = widen(torch.full(chosen.shape, math.inf, device=rows.device))
    numbers = first_of(chosen, int(chosen.sum(1).max()))
    step = chunk_size(rows.m * rows.d, rows.device)
    for index in numbers.split(step, 1) if numbers.numel() else ():
        pair = (rows.take(i) for i in (index, partners.gather(1, index).clamp(min=0)))
        found.scatter_(1, index, measure(*pair))
    return found.where(chosen, math.inf)


def _further_neighbours(rows: Rows, chosen: Tensor) -> Tensor:
    """For the chosen rows, their `_FURTHER` neighbours by fingerprint."""
    from scipy.spatial import KDTree  # which is slow to import, and seldom needed

    none = widen(torch.empty(rows.m, 0, FINGERPRINT_SIZE, device=rows.device))  # as on an idle rank
    points = torch.cat([none, *(fingerprints_of(widen(piece)) for piece in rows.pieces())], 1)
    if rows.ranks.size > 1:
        points = torch.cat(rows.ranks.concatenate(points), 1)
    distinct = (find_originals(points, rows.d) < 0) & points.isfinite().all(-1)
    points[..., -1] /= math.sqrt(rows.d)

    further = torch.zeros(*chosen.shape, len(_FURTHER), dtype=torch.int64, device="cpu")
    on_host = (x.numpy(force=True) for x in (points, distinct, chosen))
    for found, of_set, candidates, asking in zip(further.numpy(), *on_host, strict=True):
        if asking.any():
            places = [min(k + 1, int(candidates.sum())) for k in _FURTHER]  # the first is the row
            _, nearest = KDTree(of_set[candidates]).query(of_set[asking], places)
            found[asking] = np.flatnonzero(candidates)[nearest]
    return further.to(rows.device)


def are_mirrored(fingerprints: list[Tensor]) -> bool:
    """Whether several ranks hold the same rows, which are not all one row."""
    first, *others = (x[0, :, 0].nan_to_num().sort().values for x in fingerprints)
    same = all(x.shape == first.shape and torch.allclose(x, first, atol=_ROUNDING) for x in others)
    return bool(others) and same and len(first) > 1 and bool(first[-1] - first[0] > _ROUNDING)


@constants
def probes_for(d: int, device: torch.device) -> Tensor:
    """Unit vectors `(d, probes)` that no real data are aligned with."""
    angles = torch.arange(1, d * PROBES + 1, dtype=accumulation_dtype(device), device=device)
    return torch.nn.functional.normalize(angles.pow(1.5).sin().view(d, -1), dim=0)


UNLESS_DISCRETE = Advice(
    "Unless the data are discrete or have collapsed, remove them with {}",
    Code("torch.unique(x, dim=0)", "--drop-duplicates"),
)
