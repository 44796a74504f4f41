"""The mean cosine and the effective dimension of rows that come in groups.

Whole groups are dealt at random into a few bundles, which are independent of each other. Each
estimate is a U-statistic over rows of distinct bundles, and a jackknife leaves out whole bundles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import directions, gram, norm, product, widen
from .._base.workspace import chunk_size
from .arrays import Array
from .bundles import Bundles
from .groups import from_zero
from .moments import Frame, MomentSums, Scatter, effective_dimension, scatter
from .rows import Rows

Turn: TypeAlias = Callable[[Tensor, Array], Tensor]


class BundleSums(NamedTuple):
    """For m data sets of centered rows y, sums over the rows of the bundles a, b and c."""

    sizes: Tensor  # (m, a)
    nonzero: Tensor  # the rows that have a direction
    lengths: Tensor  # Σ ‖y‖²
    cosines: Tensor  # (m, a, b), about the origin
    products: Tensor  # Σ yₐ·y_b
    squares: Tensor  # Σ (yₐ·y_b)²
    triples: Tensor  # (m, a, b, c): Σ (yₐ·y_b)(yₐ·y_c)

    def scores(self, most: int, left_out: int | None = None) -> Tensor:
        """The mean cosine and the effective dimension, `(m, 2)`, perhaps without one bundle.

        For four independent rows, tr Σ² is the mean of ((y₁ − y₂)·(y₃ − y₄))² / 4.
        """
        apart = 1 - torch.eye(self.sizes.shape[1], dtype=self.sizes.dtype, device=self.sizes.device)
        if left_out is not None and left_out < len(apart):
            apart[left_out] = apart[:, left_out] = 0

        def between(a: Tensor, b: Tensor) -> Tensor:
            return a[:, :, None] * b[:, None] * apart

        def total(x: Tensor) -> Tensor:
            return x.flatten(1).sum(1)

        def of_four(x: Tensor, y: Tensor) -> Tensor:
            """Σ x_ab y_cd over four distinct bundles."""
            return total(x) * total(y) - 4 * total(x.sum(2) * y.sum(2)) + 2 * total(x * y)

        n = self.sizes * apart.amax(0)
        pairs, products = between(n, n), self.products * apart
        with_directions = total(between(self.nonzero, self.nonzero)).clamp(min=1)
        cosine = total(self.cosines * apart) / with_directions
        trace = total(between(self.lengths, n) - products) / total(pairs)
        others = (
            (n.sum(1, keepdim=True) - n)[:, :, None, None] - n[:, None, :, None] - n[:, None, None]
        )
        chains = total(self.triples * others * (apart[:, :, None] * apart[:, None] * apart))
        square = of_four(self.squares * apart, pairs) - 2 * chains + of_four(products, products)
        dimension = effective_dimension(trace, square / of_four(pairs, pairs), most)
        return torch.stack([cosine, dimension], -1)


def group_moments(
    rows: Rows, bundles: Bundles, turn: Turn | None = None
) -> tuple[Scatter, BundleSums]:
    """The moments of all rows, and those between bundles.

    `turn` may rotate the rows first. It gets some whole groups `(m, rows, d)`, and their numbers.
    """
    pieces = _bundle_after_bundle(rows, bundles.numbers, turn)
    if rows.n < rows.d:
        return _from_the_gram_matrix([x for x, *_ in pieces], np.bincount(bundles.numbers))

    frame = Frame.of(rows.pieces(), rows.n)
    if turn is not None:  # which centers them
        frame = Frame(0 * frame.first, frame.unit, 0 * frame.mean)
    m, count, d, no_rows = rows.m, bundles.numbers.max() + 1, rows.d, frame.mean[:, :0]
    sums = _sums_by_bundle(no_rows, no_rows, np.zeros(count, dtype=int))
    second = no_rows.new_zeros(m, d, d)
    seconds = no_rows.new_zeros(m, count, d, d, dtype=rows.dtype)
    for x, start, sizes in pieces:
        y = frame.centered(x)
        for total, part in zip(sums, _sums_by_bundle(y, directions(x), sizes), strict=True):
            total[:, start : start + len(sizes)] += part
        for bundle, some in enumerate(y.split(sizes.tolist(), 1), start):
            own = gram(some.mT)
            second += own
            seconds[:, bundle] += own
    whole = MomentSums(*(x.sum(1) for x in sums))._replace(second=second)
    first = sums.first.to(rows.dtype)[:, None]
    return whole.scatter(frame), BundleSums(
        sizes=sums.n,
        nonzero=sums.nonzero,
        lengths=sums.second,
        cosines=gram(sums.directions),
        products=gram(sums.first),
        squares=widen(gram(seconds.flatten(2))),
        triples=widen(first @ seconds @ first.mT),
    )


def _bundle_after_bundle(
    rows: Rows, bundles: Array, turn: Turn | None
) -> Iterator[tuple[Tensor, int, Array]]:
    """Bounded pieces of the rows, each with its first bundle and the sizes from that one on."""
    uncut = rows.groups if turn is not None and rows.groups is not None else np.arange(rows.n)
    order = np.lexsort((uncut, bundles))
    labels = np.cumsum(np.diff(uncut[order], prepend=-1) != 0)  # which count up
    step = chunk_size(2 * rows.m * rows.d, rows.device)  # to stay in the cache
    for some in np.split(order, np.unique(labels.searchsorted(labels[::step]))[1:]):
        x = rows.take(torch.from_numpy(some).to(rows.device).expand(rows.m, -1))
        x = x if turn is None else turn(x, from_zero(uncut[some]))
        start = int(bundles[some[0]])
        yield x, start, np.bincount(bundles[some] - start)


def _from_the_gram_matrix(pieces: list[Tensor], sizes: Array) -> tuple[Scatter, BundleSums]:
    """The same for fewer rows than dimensions."""
    moments, u = scatter(lambda: pieces, int(sizes.sum())), torch.cat([*map(directions, pieces)], 1)
    members, g = _members(sizes, u), moments.centered
    toward = members @ g
    return moments, BundleSums(
        sizes=members.sum(1).expand(len(u), -1),
        nonzero=norm(u).sign() @ members.T,
        lengths=g.diagonal(dim1=1, dim2=2) @ members.T,
        cosines=gram(members @ u),
        products=toward @ members.T,
        squares=members @ g.square() @ members.T,
        triples=torch.stack([*map(gram, toward.split(sizes.tolist(), 2))], 1),
    )


def _members(sizes: Array, like: Tensor) -> Tensor:
    """The indicator `(bundles, rows)` of consecutive bundles."""
    return Bundles(np.arange(len(sizes)).repeat(sizes), len(sizes)).members(like)


def _sums_by_bundle(y: Tensor, u: Tensor, sizes: Array) -> MomentSums:
    """Sums `(m, bundles, ...)` of centered rows and their directions. `second` is its trace."""
    members, squares = _members(sizes, y), norm(y).square()
    numbers = torch.stack([torch.ones_like(squares), squares, squares.square(), norm(u).sign()], -1)
    n, trace, fourth, nonzero = product(members, numbers).unbind(-1)
    first, third = product(members, y), product(members * squares[:, None], y)
    return MomentSums(n, first, trace, third, fourth, product(members, u), nonzero)
