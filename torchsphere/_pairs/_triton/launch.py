"""From the arguments of `add_fold` and `totals` to the kernels' operands, and back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.constants import constants
from ..._base.distributed import made_current
from ..._base.numerics import norm, unit_rows
from ..._kernels.bandwidth import BandwidthSet
from ..._kernels.gegenbauer import coefficients
from ..fold import Blocks, FoldSums, add_wrapped
from ..tiles import ALL_ROWS, Polynomials
from .kernels import SCALE, TILE, fold_kernel, totals_kernel

# These are fixed, since tuning them at run time would change the order of the sums.
FOLD_OPTIONS, FOLD_BANDS = {"num_warps": 8, "num_stages": 3}, 4
TOTALS_OPTIONS, TOTALS_BANDS = {"num_warps": 4, "num_stages": 3}, 8
DEPTHS = (16, 32)  # of a step along the rows: for d up to the first, and for more
_PROGRAMS = 1024  # which keep a large card busy


class _Polynomial(NamedTuple):
    """The coefficients of c to c⁴, and the rows' weights w and v `(sets, n)`: see `kernels`."""

    coefficients: tuple[float, ...]
    w: Tensor
    v: Tensor


def add_fold(
    sums: FoldSums,
    blocks: Blocks,
    bandwidths: BandwidthSet,
    polynomials: Polynomials = (),
    strip: slice = ALL_ROWS,
    compiled: bool = False,
) -> None:
    """As `fold.add_fold`. Each block is a data set to the kernel. A failure leaves `sums` alone."""
    (m, count, n, d), side = blocks.z.shape, sums.matrix.shape[-1]
    z, twins = blocks.z.flatten(0, 1), blocks.twins.flatten(0, 1)
    r, x, t = norm(z).contiguous(), _halves(unit_rows(z)), _halves(unit_rows(twins))
    moved = torch.ones_like(r) if blocks.moved is None else blocks.moved.flatten(0, 1).contiguous()
    bands = [_of_terms(terms, d, r) for terms in polynomials]
    sets, across, width = len(r), -(-side // TILE.value), x.shape[-1] // 2
    splits = max(1, min(-(-n // side), _PROGRAMS // (sets * across**2)))

    folds, by_rows = [], []
    for table, weights, variant in _launches(r, bandwidths, bands, FOLD_BANDS):
        fold = _output(r, sets, splits, table.shape[1], side, side)
        by_row = _output(r, sets, across, 2, table.shape[1], n)
        with made_current(r.device):
            fold_kernel[(sets * splits * across**2,)](
                *(x, t, r, moved, table, weights, fold, by_row),
                *(n, width, side, splits, *strip.indices(n)[:2]),
                DEPTH=_depth(d),
                **variant | FOLD_OPTIONS,
            )
        folds.append(fold.sum(1))
        by_rows.append(by_row.sum(1, dtype=sums.row_sums.dtype))

    fold, by_row = (
        x.unflatten(0, (m, count)) for x in (torch.cat(folds, 1), torch.cat(by_rows, 2))
    )
    add_wrapped(sums.matrix, fold.transpose(1, 2), (blocks.first, 0, 0))
    sums.row_sums.add_(by_row[:, :, 0].transpose(1, 2))
    if sums.against_twins is not None:
        sums.against_twins.add_(by_row[:, :, 1].transpose(1, 2))


def totals(
    u: Tensor, r: Tensor, weights: Mapping[int, Tensor], bandwidths: BandwidthSet | None
) -> tuple[Tensor, dict[int, Tensor]]:
    """As `totals.totals`."""
    (m, count, n, d), halves, r = u.shape, _halves(u), r.contiguous()
    bands = [
        _Polynomial(tuple(float(p == power) for p in range(1, 5)), w, torch.zeros_like(w))
        for power, each in weights.items()
        for w in each.unbind(1)
    ]
    strips, found = -(-n // TILE.value), [r.new_empty(m, count, 0, dtype=torch.float64)]
    for table, row_weights, variant in _launches(r, bandwidths, bands, TOTALS_BANDS):
        by_strip = _output(found[0], m, count, strips, table.shape[1])
        with made_current(r.device):
            totals_kernel[(m * count * strips,)](
                *(halves, r, table, row_weights, by_strip, n, halves.shape[-1] // 2, count),
                DEPTH=_depth(d),
                **variant | TOTALS_OPTIONS,
            )
        found.append(2 * by_strip.sum(2))
    sizes = [len(bandwidths or ()), *(each.shape[1] for each in weights.values())]
    kernels, *by_power = torch.cat(found, -1).split(sizes, -1)
    return kernels, dict(zip(weights, by_power, strict=True))


def _depth(d: int) -> int:
    return DEPTHS[d > DEPTHS[0]]


def _halves(u: Tensor) -> Tensor:
    """Directions `(..., d)` as their high and low float16 halves, each padded to whole steps."""
    d = u.shape[-1]
    halves = u.new_zeros(*u.shape[:-1], 2, d + -d % _depth(d), dtype=torch.float16)
    high, low, scaled = halves[..., 0, :d], halves[..., 1, :d], u * SCALE.value
    high.copy_(scaled)
    low.copy_(scaled.sub_(high))
    return halves.flatten(-2)


def _output(like: Tensor, *shape: int) -> Tensor:
    """The kernels write every element."""
    return like.new_empty(shape)


def _of_terms(terms: Sequence[tuple[int, Tensor | None]], d: int, r: Tensor) -> _Polynomial:
    """A monic Gegenbauer polynomial less its constant, and perhaps a term of degree 1."""
    (degree, w), *lower = terms
    c = coefficients(degree, d)
    v = lower[0][1] if lower else None
    return _Polynomial(
        tuple(x / c[degree] for x in c[1:5]),
        torch.ones_like(r) if w is None else w.reshape(r.shape),
        torch.zeros_like(r) if v is None else v.reshape(r.shape),
    )


def _launches(
    r: Tensor, bandwidths: BandwidthSet | None, polynomials: list[_Polynomial], most: int
) -> Iterator[tuple[Tensor, Tensor, dict[str, Any]]]:
    """TABLE, WEIGHTS and the compile-time constants, for so many bands at a time."""
    sets, k, tables = len(r), len(bandwidths or ()), []
    if bandwidths is not None:
        zooms = (bandwidths.unit[:, None] / bandwidths.sigma).square()
        numbers = pad(torch.stack([zooms, bandwidths.use_expm1.to(zooms.dtype)], -1), (0, 2))
        tables.append(numbers.to(r.dtype).repeat_interleave(sets // len(numbers), 0))
    if polynomials:
        numbers = _on_device(tuple(x.coefficients for x in polynomials), r.device)
        tables.append(numbers.expand(sets, -1, -1))
    for start in range(0, k + len(polynomials), most):
        table = torch.cat(tables, 1)[:, start : start + most].contiguous()
        some = polynomials[max(0, start - k) : max(0, start + most - k)]
        weights = torch.stack([w for x in some for w in (x.w, x.v)], 1).contiguous() if some else r
        gaussians = table.shape[1] - len(some)
        wide = gaussians > 0 and bandwidths is not None and not bandwidths.halving
        yield table, weights, {"GAUSSIANS": gaussians, "BANDS": table.shape[1], "WIDE": wide}


@constants
def _on_device(numbers: tuple[tuple[float, ...], ...], device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float32, device=device)
