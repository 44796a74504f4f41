"""How many of each row's nearest neighbours another embedding of the same inputs keeps."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.checks import check_count
from .._base.limits import check_shape
from .._base.numerics import accumulation_dtype, directions
from .._base.pickling import public
from .._base.seeds import GeneratorLike, Seeds
from .._base.text import some
from .._base.workspace import chunk_size
from .._data.arrays import Data
from .._data.groups import refuses_groups
from .._data.packed_bits import warn_of_packed_bits
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.survey import require_finite, survey
from .neighbours import nearest

_TIE = 16  # in roundings of a cosine
_ROOM_FOR_TIES = 5  # times k
_WORST_ROWS = 10
_QUERIES_AT_ONCE = 2048


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Overlap:
    """The result of `knn_overlap`. Print it for a summary.

    Attributes:
        value: the mean share of a query's k nearest neighbours in `b` that are among its k nearest
            in `a`, from 0 to 1.
        standard_error: that of `value`, over the queries.
        chance: the value that unrelated embeddings would have, k / (n − 1).
        row_cosine: the mean cosine of row i of `a` with row i of `b`, or `None` if the widths
            differ.
        worst_rows: the indices of the ten queries that kept least, the worst first.
        k: the number of neighbours.
        n: the number of rows searched: all but the zero rows and the duplicates in `a`.
        n_queries: the number of queries that `value` is the mean of.

    Examples:
        >>> x = torch.randn(101, 8)
        >>> overlap = ts.knn_overlap(x, 2 * x)
        >>> overlap.value, overlap.chance
        (1.0, 0.1)
    """

    value: float
    standard_error: float
    chance: float
    row_cosine: float | None
    worst_rows: tuple[int, ...]
    k: int
    n: int
    n_queries: int
    _rows_left_out: int = 0
    _queries_left_out: int = 0

    def __repr__(self) -> str:
        lines = [
            f"Overlap of the {self.k} nearest neighbours: {self.value:.3f} ± "
            f"{self.standard_error:.3f}, where chance is {self.chance:.2g}",
            f"{self.n_queries:,} queries searched {self.n:,} rows.",
        ]
        if self.row_cosine is not None:
            lines.append(
                f"The mean cosine between a row's two embeddings is {self.row_cosine:.4f}."
            )
        if self.value < 1:
            lines.append(f"Rows that kept least (from 0): {some(self.worst_rows, _WORST_ROWS)}.")
        if self._rows_left_out:
            lines.append(f"{self._rows_left_out:,} zero or duplicate rows of a were left out.")
        if self._queries_left_out:
            lines.append(f"{self._queries_left_out:,} queries had too many ties in a to count.")
        return "\n  ".join(lines)


@refuses_groups("pass one row of each group")
def knn_overlap(
    a: Data, b: Data, *, k: int = 10, max_queries: int = 2000, generator: GeneratorLike = 0
) -> Overlap:
    """Measure how many of each sample's nearest neighbours, by cosine, a second embedding keeps.

    Use it to check an ONNX, int8 or half-precision export, one-bit codes or a truncation against
    the original, without labels. It measures change and not quality: whitening and a better model
    lower it too, and a rotation does not. Cosines ignore the norms, so it cannot vouch for a search
    by inner product or by distance, unless the rows are normalised.

    Random queries search all the rows, on the rows' device, in time linear in n. Zero rows and
    duplicates in `a` are left out, since any model would keep a duplicate. A neighbour that ties
    with the kth in `a` counts as kept, and ties in `b` are broken at random.

    Args:
        a: the reference embeddings, `(n, d)`.
        b: the other embeddings, `(n, d′)`. Row i of each must be of the same input.
        k: the number of neighbours.
        max_queries: the number of random rows to use as queries, at most.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        An `Overlap`.

    Raises:
        ValueError: if `a` and `b` differ in n or hold NaN or infinity, or if `a` has too few
            distinct rows to have k neighbours.

    Examples:
        >>> x = torch.randn(1000, 64)
        >>> ts.knn_overlap(x, x.half()).value > 0.99
        True
        >>> ts.knn_overlap(x, x.roll(1, 0)).value < 0.02  # the rows are misaligned
        True

    See Also:
        `compare`, which finds collapse and anisotropy.
    """
    first, second = Rows.of(a, "a"), Rows.of(b, "b")
    _check_pair(first, second)
    warn_of_packed_bits([first, second])
    k, max_queries = check_count("k", k), check_count("max_queries", max_queries, 2)
    surveyed = survey(first.unlabelled())
    require_finite(second)
    # A random order makes the first rows random queries, and breaks the ties.
    order = permutations(1, first.n, Seeds.of(generator), first.device)[0].long()
    order = order[~(surveyed.zero | surveyed.copy)[0, order]]
    if len(order) < k + 2:
        raise ValueError(
            f"a has only {len(order):,} distinct rows that are not zero, and k={k} needs at least "
            f"{k + 2}: use more rows or a smaller k, unless a has collapsed"
        )

    with torch.no_grad():
        spans = torch.arange(min(max_queries, len(order)), device=order.device)
        scored = [_kept(first, second, order, x, k) for x in spans.split(_QUERIES_AT_ONCE)]
        shares, defined = (torch.cat(parts).cpu() for parts in zip(*scored, strict=True))
        row_cosine = _row_cosine(first, second) if first.d == second.d else None
    shares, queries = shares[defined].double() / k, order[: len(defined)].cpu()[defined]
    if len(shares) < 2:
        raise ValueError(
            "the nearest neighbours in a are not defined, since nearly all its cosines tie: it has "
            "collapsed, or its rows need centering or float64 to be told apart"
        )
    return Overlap(
        value=float(shares.mean()),
        standard_error=float(shares.std()) / math.sqrt(len(shares)),
        chance=k / (len(order) - 1),
        row_cosine=row_cosine,
        worst_rows=tuple(queries[shares.argsort(stable=True)[:_WORST_ROWS]].tolist()),
        k=k,
        n=len(order),
        n_queries=len(shares),
        _rows_left_out=first.n - len(order),
        _queries_left_out=len(defined) - len(shares),
    )


def _check_pair(a: Rows, b: Rows) -> None:
    for rows in (a, b):
        check_shape(rows.shape, name=rows.names[0])
        if rows.batch:
            raise ValueError(f"{rows.names[0]} must have shape (n, d), got {rows.shape}")
    if a.n != b.n:
        raise ValueError(
            f"{a.names[0]} has {a.n:,} rows and {b.names[0]} has {b.n:,}, but row i of each must "
            "be of the same input: embed the same inputs, in the same order"
        )


def _kept(a: Rows, b: Rows, order: Tensor, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """For some queries, how many neighbours `b` keeps, and whether `a` defines their neighbours.

    It does not if the rows that tie with the kth are so many that any choice would be kept.
    """
    cosines, candidates = _nearest(a, order, queries, min(_ROOM_FOR_TIES * k, len(order) - 1))
    near = cosines >= cosines[:, k - 1 : k] - _TIE * torch.finfo(cosines.dtype).eps
    chosen = _nearest(b, order.to(b.device), queries.to(b.device), k)[1].to(a.device)
    accepted = candidates.where(near, -1).sort().values
    places = torch.searchsorted(accepted, chosen).clamp(max=accepted.shape[1] - 1)
    return (accepted.gather(1, places) == chosen).sum(1), ~near[:, -1]


def _nearest(rows: Rows, order: Tensor, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The cosines and places of the queries' nearest others. Places are those in `order`."""

    def unit(index: Tensor) -> Tensor:
        pieces = rows.only(index[None]).pieces()
        return torch.cat([directions(piece[0]).to(rows.dtype) for piece in pieces])

    return nearest(unit(order[queries]), queries, lambda span: unit(order[span]), len(order), count)


def _row_cosine(a: Rows, b: Rows) -> float:
    """Over the rows that are not zero in `a`."""
    sums = torch.zeros(2, dtype=accumulation_dtype(a.device), device=a.device)
    step = chunk_size(a.d, a.device)
    for start in range(0, a.n, step):
        u, v = (directions(x.take(slice(start, min(a.n, start + step)))) for x in (a, b))
        sums += torch.stack([(u * v.to(u)).sum(), u.square().sum()])
    total, count = sums.tolist()
    return float(total / count)
