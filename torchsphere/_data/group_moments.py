"""The mean cosine and the effective dimension of rows that come in groups.

Whole groups are dealt at random into a few bundles, which are independent of each other. Each
estimate is a U-statistic over rows of distinct bundles, and a jackknife leaves out whole bundles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import gram, widen
from .._base.seeds import Seeds
from .._base.workspace import chunk_size
from .arrays import Array
from .groups import from_zero, on_device
from .moments import Frame, MomentSums, Scatter, effective_dimension, scatter
from .rows import Rows

BUNDLES = 20


def deal(groups: Array, seeds: Seeds, bundles: int = BUNDLES) -> Array:
    """Each row's bundle, from the number of its group. Equal labels are dealt alike."""
    groups = from_zero(groups)
    return np.asarray(seeds.on_the_host("bundles").permutation(groups.max() + 1) % bundles)[groups]


def by_whole_groups(groups: Array, seeds: Seeds) -> Array:
    """The numbers of the rows, one random group after the other."""
    return deal(groups, seeds, len(groups)).argsort(kind="stable")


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
        cosine = total(self.cosines * apart) / total(between(self.nonzero, self.nonzero)).clamp(
            min=1
        )
        trace = total(between(self.lengths, n) - products) / total(pairs)
        others = (
            (n.sum(1, keepdim=True) - n)[:, :, None, None] - n[:, None, :, None] - n[:, None, None]
        )
        chains = total(self.triples * others * (apart[:, :, None] * apart[:, None] * apart))
        square = of_four(self.squares * apart, pairs) - 2 * chains + of_four(products, products)
        dimension = effective_dimension(trace, square / of_four(pairs, pairs), most)
        return torch.stack([cosine, dimension], -1)


def group_moments(
    rows: Rows, bundles: Array, turn: Callable[[Tensor, Array], Tensor] | None = None
) -> tuple[Scatter, BundleSums]:
    """The moments of all rows, and those between bundles.

    `turn` may rotate the rows first. It gets some whole groups `(m, rows, d)`, and their numbers.
    """
    frame, count = Frame.of(rows.pieces(), rows.n), bundles.max() + 1
    groups = rows.groups if turn is not None and rows.groups is not None else np.arange(rows.n)
    if turn is not None:  # which centers them
        frame = Frame(0 * frame.first, frame.unit, 0 * frame.mean)

    def pieces(bundle: int) -> Iterator[Tensor]:
        index = np.flatnonzero(bundles == bundle)
        index = index[groups[index].argsort(kind="stable")]
        labels, step = groups[index], chunk_size(rows.m * rows.d, rows.device)
        for some in np.split(index, np.unique(labels.searchsorted(labels[::step]))[1:]):
            x = rows.take(on_device(some, frame.unit).expand(rows.m, -1))
            yield x if turn is None else turn(x, from_zero(groups[some]))

    each = map(pieces, range(count))
    if rows.n < rows.d:
        return _from_the_gram_matrix([torch.cat([*x], 1) for x in each], frame)
    parts, whole = [], MomentSums.of([], frame)
    seconds = frame.mean.new_empty(rows.m, count, rows.d, rows.d, dtype=rows.dtype)
    for second, some in zip(seconds.unbind(1), each, strict=True):
        part = MomentSums.of(some, frame)
        whole = MomentSums(*map(torch.add, whole, part))
        parts.append(part._replace(second=second.copy_(part.second).diagonal(dim1=1, dim2=2)))
    sums = MomentSums(*(torch.stack(x, 1) for x in zip(*parts, strict=True)))
    first = sums.first.to(rows.dtype)[:, None]
    found = (sums.second.sum(-1), gram(seconds.flatten(2)), first @ seconds @ first.mT)
    return whole.scatter(frame), _bundle_sums(sums, gram(sums.first), *map(widen, found))


def _from_the_gram_matrix(bundles: list[Tensor], frame: Frame) -> tuple[Scatter, BundleSums]:
    """The same for fewer rows than dimensions."""
    sizes = [x.shape[1] for x in bundles]
    moments = scatter(lambda: bundles, sum(sizes))
    parts = (MomentSums.of([x], frame, second=False) for x in bundles)
    sums, g = MomentSums(*(torch.stack(x, 1) for x in zip(*parts, strict=True))), moments.centered
    members = on_device(np.eye(len(sizes), dtype=np.float32).repeat(sizes, 0), g).to(g.dtype)
    toward = g @ members
    triples = torch.stack([x.mT @ x for x in toward.split(sizes, 1)], 1)
    lengths, squares = g.diagonal(dim1=1, dim2=2) @ members, members.T @ g.square() @ members
    return moments, _bundle_sums(sums, members.T @ toward, lengths, squares, triples)


def _bundle_sums(
    sums: MomentSums, products: Tensor, lengths: Tensor, squares: Tensor, triples: Tensor
) -> BundleSums:
    cosines = gram(sums.directions)
    return BundleSums(sums.n, sums.nonzero, lengths, cosines, products, squares, triples)
