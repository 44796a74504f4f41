"""From a tile of inner products to each kernel's values, and on to the little that is kept.

A band is the kernel at one bandwidth, or a part's. The same `Bands.values` and `Reduce` run band by
band, which suits a cache, all at once, which suits an accelerator, or compiled into one pass.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._base.constants import constants
from .._base.fusion import Fused, of_any_size
from .._base.workspace import chunk_size
from .._kernels.gegenbauer import cofactor
from .._kernels.kernels import Kernel

Reduce: TypeAlias = Callable[..., Sequence[Tensor]]
# For the rows and the columns of a tile: their radii, and then the weights of each weighted term.
Radii: TypeAlias = list[tuple[Tensor, Tensor]]

_CACHED = 2  # the bands are stacked, at the price of a copy, if so many times them fit a step


class Bands(NamedTuple):
    """What to evaluate on tiles `(m, 1, blocks, sides · a, sides · b)`.

    Attributes:
        size: the number of bandwidths.
        zooms: for each, what multiplies the squared distances and which data sets are wide. There
            are none if each bandwidth is half the one before.
        polynomials: for each part, the degree of each term and whether it is weighted.
        monic: `monic_coefficients`. As a tensor, they let one graph serve every dimension.
    """

    kernel: Kernel
    size: int
    zooms: list[tuple[Tensor, Tensor | None]]
    sides: int
    reduce: Reduce
    compiled: bool
    polynomials: list[list[tuple[int, bool]]]
    monic: Tensor

    def values(self, product: Tensor, radii: Radii) -> Iterator[Tensor]:
        """Each band in turn. Use one before asking for the next, since they share their memory.

        `product` holds scaled squared distances, or with `radii` cosines, which the parts' bands
        need. Distances follow from cosines at any radii. The converse would cancel badly.
        """
        if not radii:
            yield from self._kernels(product)
            return
        (r, s), scale = radii[0], self.kernel.scale
        distances = torch.addcmul(scale * s, product, r, value=-2 * scale)
        torch.addcmul(scale * r**2, distances, s, out=distances)  # scale · (r² + s² − 2rs · cosine)
        yield from self._kernels(distances)
        yield from self._polynomials(product, iter(radii[1:]), out=distances)

    def _kernels(self, distances: Tensor) -> Iterator[Tensor]:
        """The kernel at each bandwidth. It may overwrite the `distances`."""
        if not self.zooms:
            return self.kernel.halvings(distances, self.size)
        return (self.kernel(distances * ratio, use_expm1) for ratio, use_expm1 in self.zooms)

    def _polynomials(
        self, cosines: Tensor, weights: Iterator[tuple[Tensor, Tensor]], out: Tensor
    ) -> Iterator[Tensor]:
        """Each part's polynomial, less its constant. `out` is memory to build it in."""
        cosines_are_spare = self.polynomials == [[(2, False)]]
        squares = cosines.square_() if cosines_are_spare else cosines.square()
        for (degree, weighted), *lower_terms in self.polynomials:
            # The terms are all odd or all even, so they share this factor.
            shared = cosines if degree % 2 else squares
            if degree <= 2 and not weighted:
                yield shared
                continue
            if degree <= 2:
                torch.mul(*next(weights), out=out)
            else:
                cofactor(degree, squares, self.monic, out=out)
                for of_one_side in next(weights) if weighted else ():
                    out.mul_(of_one_side)
            for _ in lower_terms:  # each is its weights times the shared factor
                out.addcmul_(*next(weights))
            yield out.mul_(shared)

    def kept(
        self, product: Tensor, radii: Radii, on_diagonal: bool
    ) -> Iterator[tuple[slice, Sequence[Tensor]]]:
        """Some bands at a time, and what `reduce` keeps of them, `(m, bands, blocks, ...)`."""
        count, device = self.size + len(self.polynomials), product.device
        # A size of 1 would get a graph of its own.
        worth_fusing = self.compiled and min(product.shape[-2:]) > self.sides
        if worth_fusing and (reduced := self._in_one_pass(product, radii, on_diagonal)):
            yield slice(count), reduced
        elif 1 < count <= chunk_size(product.numel() * _CACHED, device):
            stacked = product.new_empty(len(product), count, *product.shape[2:])
            for band, values in zip(stacked.split(1, 1), self.values(product, radii), strict=True):
                band.copy_(values)
            yield slice(count), self._reduced(stacked, on_diagonal)
        else:
            for k, values in enumerate(self.values(product, radii)):
                yield slice(k, k + 1), self._reduced(values, on_diagonal)

    def _reduced(self, values: Tensor, on_diagonal: bool) -> Sequence[Tensor]:
        if on_diagonal:
            zero_own_pairs(values, self.sides)
        if self.sides == 1:
            return self.reduce(values)
        return self.reduce(*quadrants(values))

    def _in_one_pass(self, product: Tensor, radii: Radii, on_diagonal: bool) -> list[Tensor]:
        """Bring all into the one form that is compiled, with the blocks of all sets in a row."""
        m, _, blocks, *shape = product.shape
        a, b = (size // self.sides for size in shape)

        def flat(x: Tensor, *shape: int) -> Tensor:
            x = x.reshape(m, -1, *shape).expand(-1, blocks, *shape).flatten(0, 1).contiguous()
            sizes = (dim for dim in (2, 4) if dim < x.ndim)
            return of_any_size(x.detach(), 0, *sizes)

        zooms = [(flat(r, 1, 1), None if w is None else flat(w, 1, 1)) for r, w in self.zooms]
        radii = [(flat(r, self.sides, a), flat(s, self.sides, b)) for r, s in radii]
        rows = _numbers(0 if on_diagonal else -a, a, "rows", product.dtype, product.device)
        columns = _numbers(0, b, "columns", product.dtype, product.device)
        by_side = flat(product, self.sides, a, self.sides, b)
        reduced = _fused_for(self.kernel)(self._replace(zooms=zooms), by_side, radii, rows, columns)
        return [x.unflatten(1, (m, blocks)).transpose(0, 1) for x in reduced or ()]


def quadrants(values: Tensor) -> list[Tensor]:
    """A tile of rows x and twins t as K(x, x), K(x, t), K(t, x) and K(t, t)."""
    return [part for half in values.chunk(2, -2) for part in half.chunk(2, -1)]


def zero_own_pairs(values: Tensor, sides: int) -> None:
    """In a tile on the diagonal, clear the pairs of a row with itself and with its twin."""
    *batch, height, width = values.shape
    by_side = values.view(*batch, sides, height // sides, sides, width // sides)
    by_side.diagonal(dim1=-3, dim2=-1).zero_()


def _one_pass(
    bands: Bands, product: Tensor, radii: Radii, rows: Tensor, columns: Tensor
) -> list[Tensor]:
    """The quadrants are cut first, so that all work has one shape and fuses into one loop."""
    apart, by_side = (rows[:, None] != columns).to(product.dtype), []
    for p, q in itertools.product(range(bands.sides), range(bands.sides)):
        side_radii = [(r[:, p, :, None], s[:, q, None]) for r, s in radii]
        by_side.append([v * apart for v in bands.values(product[:, p, :, q].clone(), side_radii)])
    kept = [bands.reduce(*values) for values in zip(*by_side, strict=True)]
    return [torch.stack(parts) for parts in zip(*kept, strict=True)]


@constants
def _numbers(first: int, count: int, role: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """What tells a row's own column. One tensor in both roles would get a graph of its own."""
    return of_any_size(torch.arange(first, first + count, dtype=dtype, device=device), 0)


@functools.lru_cache(16)
def _fused_for(kernel: Kernel) -> Fused:
    """A kernel function that cannot be compiled must not stop the others."""
    return Fused(_one_pass)
