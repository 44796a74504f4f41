"""How far from spherical, in the scores that people know."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._base.limits import check_shape
from .._base.pickling import public
from .._base.precision import full_precision
from .._base.seeds import GeneratorLike, Seeds
from .._base.text import some
from .._data.arrays import Data
from .._data.groups import Labels, labelled
from .._data.rows import Rows
from .._data.sequences import DISTORTED, lack_labels
from .scores import FEWEST_ROWS, SCORES, TITLES, score_tidily


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Isotropy:
    """The result of `isotropy`, for data sets of shape `(...)`. Print it for a table.

    Attributes:
        mean_cosine: the mean cosine between two rows, about the origin (Ethayarajh 2019).
        effective_dimension: (tr Σ)² / tr Σ² of the distribution, from 1 to d. Unlike the next
            two, it does not depend on n. It leaves out outliers in norm that would inflate it.
        isoscore: IsoScore, from 0 to 1 (Rudman et al. 2022).
        rankme: RankMe, from 1 to min(n, d) (Garrido et al. 2023).
        spherical: the same four for spherical rows with this n, d and norms.
        long_rows: the indices of a few outliers in norm, if they dominate one data set's scores.
        without_long_rows: then, the scores of the other rows.
        n: the number of rows scored, on which IsoScore and RankMe depend.

    Examples:
        >>> scores = ts.isotropy(torch.randn(1000, 32) + 1)
        >>> round(float(scores.mean_cosine), 1), abs(round(float(scores.spherical.mean_cosine), 1))
        (0.5, 0.0)
    """

    mean_cosine: Tensor
    effective_dimension: Tensor
    isoscore: Tensor
    rankme: Tensor
    spherical: "Isotropy | None" = None
    n: int | None = None
    long_rows: tuple[int, ...] = ()
    without_long_rows: "Isotropy | None" = None
    _in_sequence: bool = field(default=False, kw_only=True)

    def __repr__(self) -> str:
        columns = {"these rows": self, "if spherical": self.spherical}
        columns["no long rows"] = self.without_long_rows
        shown = {title: one for title, one in columns.items() if one is not None}
        batch = f", as means of {self.isoscore.numel():,} data sets" if self.isoscore.ndim else ""
        lines = [f"Isotropy{batch}", " " * 18 + "".join(f"{title:>14}" for title in shown)]
        for name, title, digits in zip(SCORES, TITLES, (3, 1, 3, 1), strict=True):
            values = (float(getattr(one, name).mean()) for one in shown.values())
            lines.append(f"{title:<20}" + "  ".join(f"{value:z12.{digits}f}" for value in values))
        if self.long_rows:
            lines.append(
                f"{len(self.long_rows):,} long rows, with very large norms: {some(self.long_rows)}."
            )
        return "\n  ".join(lines + [DISTORTED] * self._in_sequence)


def isotropy(x: Data, *, groups: Labels | None = None, generator: GeneratorLike = 0) -> Isotropy:
    """Score the anisotropy of embeddings, beside what spherical ones would score.

    A p-value says whether the rows are spherical, and these scores say how far off they are. They
    see an offset and unequal variances only. The time is linear in n.

    Args:
        x: the samples, `(..., n, d)`, with at least 4 rows.
        groups: a label for each row, as for `symmetry_test`, with at least 4 groups. The first two
            scores then compare rows of different groups only, and the spherical reference rotates
            each group as a whole.
        generator: what draws the spherical rows.

    Returns:
        An `Isotropy`, whose scores have shape `(...)`.

    Raises:
        ValueError: if `x` holds NaN or infinity, or has too few rows.

    Warns:
        SymmetryWarning: of zero rows, which are left out, and of a few rows whose very large norms
            dominate the scores.

    Examples:
        >>> x = torch.randn(2000, 64) * (torch.arange(64) < 16)
        >>> round(float(ts.isotropy(x).effective_dimension))
        16

    See Also:
        `compare` adds standard errors, and `explain` finds the cause.
    """
    rows, seeds = Rows.of(x), Seeds.of(generator)
    check_shape(rows.shape, FEWEST_ROWS, rows.names[0])
    rows = labelled(rows, groups, FEWEST_ROWS)
    with torch.no_grad(), full_precision(rows.device):
        scores, spherical, n, dominant = score_tidily(rows, seeds)
        in_sequence = lack_labels(rows)
    assert spherical is not None
    scores, spherical = (
        x.to(rows.dtype).T.reshape(len(SCORES), *rows.batch) for x in (scores, spherical)
    )
    result = _of(scores, spherical=_of(spherical), n=n, _in_sequence=in_sequence)
    if dominant is None or rows.batch:
        return result
    others = _of(dominant.without_them.to(rows.dtype), n=n - len(dominant.numbers))
    return replace(result, long_rows=dominant.numbers, without_long_rows=others)


def _of(scores: Tensor, **others: Any) -> Isotropy:
    return Isotropy(**dict(zip(SCORES, scores, strict=True)), **others)
