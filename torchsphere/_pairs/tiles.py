"""The upper triangle of a kernel matrix, one tile at a time.

Rows come as one side (the observations) or two (the observations and their twins), each of shape
`(..., n, d)` and in units of the bandwidth. This stands for `kernel` in the dense code of
docs/method.md, and `paired_terms` for the sum of four kernels in `g`.
"""

import bisect
import itertools
import platform
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._base.numerics import LONGEST_PRODUCT, norm, product, unit_rows
from .._base.workspace import panel_rows
from .._compat.pytorch import onednn_product
from .._kernels.bandwidth import BandwidthSet
from .._kernels.gegenbauer import monic_coefficients
from .bands import Bands, Reduce, quadrants

# For each polynomial, its terms: a degree, and the rows' weights `(m, blocks, n)` if it has any.
Polynomials: TypeAlias = Sequence[Sequence[tuple[int, Tensor | None]]]

ALL_ROWS = slice(None)


class Tile(NamedTuple):
    """What is kept of the kernels `bands` on the pairs from (`row`, `column`) on."""

    bands: slice
    row: int
    column: int
    kept: Sequence[Tensor]

    @property
    def copies(self) -> int:
        """A tile off the diagonal also stands for its mirror image."""
        return 1 if self.row == self.column else 2

    def add_margins(self, sums: Tensor, along_rows: Tensor, mirrored: Tensor) -> None:
        """Add to each row's `sums` `(m, k, blocks, n)`: its own, and a column of `mirrored`."""
        sums[:, self.bands, :, self.row : self.row + along_rows.shape[-1]].add_(along_rows)
        if self.copies == 2:
            columns = slice(self.column, self.column + mirrored.shape[-1])
            sums[:, self.bands, :, columns].add_(mirrored.sum(-2))


def panel(parts: Sequence[Tensor]) -> Tensor:
    """Some rows of each side, stacked, each as [z, 1, ‖z‖²]."""
    z = parts[0] if len(parts) == 1 else torch.cat(list(parts), -2)
    squares = norm(z).square()[..., None]
    return torch.cat([z, torch.ones_like(squares), squares], -1)


def products(
    cut: list[Tensor], on_left: Callable[[Tensor], Tensor] | None = None, rows: int | None = None
) -> Iterator[tuple[int, int, Tensor]]:
    """The inner products between panels i ≤ j, for i below `rows`.

    Each may overwrite the one before.
    """
    product = None
    for i, panel in enumerate(cut[:rows]):
        left = panel if on_left is None else on_left(panel)
        for j in range(i, len(cut)):
            product = inner_products(left, cut[j], product)
            yield i, j, product


def cosine_tiles(u: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """The rows, the columns and the cosines of each tile on or above the diagonal.

    `u` is directions `(m, n, d)`. Each tile may overwrite the one before.
    """
    size = panel_rows(u.shape[1], 1, u.device)
    for i, j, cosines in products(list(u.split(size, 1))):
        yield slice(i * size, (i + 1) * size), slice(j * size, (j + 1) * size), cosines


def squared_distances(r: Tensor, s: Tensor, cosines: Tensor) -> Tensor:
    """Between rows with the norms `r` `(m, a)` and `s` `(m, b)`, and these cosines `(m, a, b)`."""
    r, s = r[:, :, None], s[:, None]
    return (r - s) ** 2 + 2 * r * s * (1 - cosines)


def distances(
    cut: list[Tensor], scale: float, rows: int | None = None
) -> Iterator[tuple[int, int, Tensor]]:
    """`scale` · ‖z − z′‖² between panels, from one matrix product each."""

    def on_left(panel: Tensor) -> Tensor:
        left = panel * (-2 * scale)
        left[..., -2] = panel[..., -1] * scale
        left[..., -1] = scale
        return left

    return products(cut, on_left, rows)


def paired_terms(xx: Tensor, xt: Tensor, tx: Tensor, tt: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's equation 3, from the kernel between rows x and their twins t.

        G = K(x, x) + K(t, t) − K(x, t) − K(t, x)

    It is taken as a difference of differences, which cancels less. The second of those, K(x, t) −
    K(t, t), is returned too, since the omnibus statistic needs it.
    """
    against_twins = xt - tt
    return (xx - tx).sub_(against_twins), against_twins


def pair_terms(values: Tensor, sides: int, on_diagonal: bool) -> Tensor:
    """K for one side, or G for rows and twins, with zero for i = j."""
    if sides == 2:
        values = paired_terms(*quadrants(values))[0]
    if on_diagonal:
        values.diagonal(dim1=-2, dim2=-1).zero_()
    return values


def tiles(
    sides: Sequence[Tensor],
    bandwidths: BandwidthSet,
    reduce: Reduce,
    *,
    polynomials: Polynomials = (),
    strip: slice = ALL_ROWS,
    compiled: bool = False,
) -> Iterator[Tile]:
    """The tiles of blocks `(m, blocks, n, d)`, at every bandwidth.

    `reduce` gets the kernel's values for each pair of sides, zero for i = j, and must not change
    them. Each of `polynomials` is one more band. Only the pairs whose earlier row is in the
    `strip` are met, which must be one of `strips`.
    """
    z, kernel = sides[0], bandwidths.kernel
    size, zooms = panel_rows(z.shape[-2], len(sides), z.device), []
    if not bandwidths.halving:
        zooms = [
            (zoom.square().to(z.dtype).view(-1, 1, 1, 1, 1), w) for zoom, w in bandwidths.each()
        ]
    degrees = [[(degree, w is not None) for degree, w in terms] for terms in polynomials]
    highest = max((terms[0][0] for terms in polynomials), default=0)
    monic = monic_coefficients(highest, z.shape[-1], z.dtype, z.device)
    bands = Bands(kernel, len(bandwidths), zooms, len(sides), reduce, compiled, degrees, monic)

    start, stop, _ = strip.indices(z.shape[-2])
    skipped, wanted = start // size, -(-(stop - start) // size)
    pieces = zip(*(side[:, None].split(size, -2)[skipped:] for side in sides), strict=True)
    by_row: list[Sequence[Tensor]] = []
    if polynomials:
        cut = [torch.cat(parts, -2) for parts in pieces]
        by_row.append([norm(rows)[..., None] for rows in cut])
        for w in (w for terms in polynomials for _, w in terms if w is not None):
            by_panel = w[:, None, ..., None].split(size, -2)[skipped:]
            by_row.append([torch.cat([x] * len(sides), -2) for x in by_panel])
        panel_products = products([*map(unit_rows, cut)], rows=wanted)
    else:
        panel_products = distances(list(map(panel, pieces)), kernel.scale, wanted)
    for i, j, values in panel_products:
        for which, kept in bands.kept(values, [(x[i], x[j].mT) for x in by_row], i == j):
            yield Tile(which, start + i * size, start + j * size, kept)


def count_panels(n: int, sides: int, device: torch.device) -> int:
    """How many tiles there are along a side of the matrix."""
    return -(-n // panel_rows(n, sides, device))


def strips(n: int, sides: int, device: torch.device, count: int) -> list[slice]:
    """`count` strips of whole panels, with about equally many tiles. Some may be empty."""
    size, panels = panel_rows(n, sides, device), count_panels(n, sides, device)
    tiles_before = [*itertools.accumulate(range(panels, 0, -1), initial=0)]
    ends = (
        bisect.bisect_left(tiles_before, tiles_before[-1] * k / count) for k in range(count + 1)
    )
    return [slice(min(n, a * size), min(n, b * size)) for a, b in itertools.pairwise(ends)]


def _is_amd() -> bool:
    try:
        with Path("/proc/cpuinfo").open() as file:
            return "AuthenticAMD" in file.read(256)
    except OSError:
        return "AuthenticAMD" in platform.processor()


# On AMD processors with AVX-512, oneDNN multiplies twice as fast as the MKL behind `matmul`. On
# Intel's it gains nothing.
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and _is_amd()


def inner_products(left: Tensor, right: Tensor, spare: Tensor | None) -> Tensor:
    """`left @ right.mT`, without gradients. It may overwrite `spare`, which is in the cache."""
    shape = (*left.shape[:-1], right.shape[-2])
    if torch.compiler.is_compiling():
        return left @ right.mT
    if _suits_onednn(left) and _suits_onednn(right):
        return onednn_product(left.flatten(0, -2), right.flatten(0, -2)).view(shape)
    if left.shape[-1] > LONGEST_PRODUCT:
        return product(left, right.mT)
    fits = spare is not None and spare.shape == shape
    return torch.matmul(left, right.mT, out=spare if fits else None)


def _suits_onednn(x: Tensor) -> bool:
    """Whether `x` is a single large float32 matrix on a processor where that pays."""
    *batch, n, d = x.shape
    single = n >= (256 if d >= 64 else 512) and set(batch) <= {1}
    usable = _HAS_ONEDNN and x.is_cpu and x.dtype == torch.float32
    return single and usable and bool(torch.backends.mkldnn.enabled)
