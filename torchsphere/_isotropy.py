"""How far from spherical, in the scores that people know."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ._core.base.limits import check_shape
from ._core.base.pickling import public
from ._core.base.precision import full_precision
from ._core.base.seeds import GeneratorLike, Seeds
from ._core.base.workspace import fitting
from ._core.data.arrays import Data
from ._core.data.rows import Rows
from ._core.data.survey import require_finite
from ._core.diagnosis.scores import FEWEST_ROWS, SCORES, scores, spherical_like


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Isotropy:
    """The result of `isotropy`, for data sets of shape `(...)`. Print it for a table.

    Attributes:
        mean_cosine: the mean cosine between two rows, about the origin (Ethayarajh 2019).
        effective_dimension: (tr Σ)² / tr Σ² of the law, from 1 to d. Unlike the next two, it does
            not shrink with the number of rows, and holds for n < d.
        isoscore: IsoScore, from 0 to 1 (Rudman et al. 2022).
        rankme: RankMe, from 1 to min(n, d) (Garrido et al. 2023).
        spherical: the same four for spherical rows with this n, d and radii.
        n: the number of rows, on which IsoScore and RankMe depend.
    """

    mean_cosine: Tensor
    effective_dimension: Tensor
    isoscore: Tensor
    rankme: Tensor
    spherical: "Isotropy | None" = None
    n: int | None = None

    def __repr__(self) -> str:
        shown = [self] if self.spherical is None else [self, self.spherical]
        batch = f", as means of {self.isoscore.numel():,} data sets" if self.isoscore.ndim else ""
        lines = [
            f"Isotropy{batch}",
            f"{'':<20}{'these rows':>12}" + f"{'if spherical':>14}" * (len(shown) - 1),
        ]
        for name, title, digits in zip(SCORES, _TITLES, (3, 1, 3, 1), strict=True):
            values = (float(getattr(one, name).mean()) for one in shown)
            lines.append(f"{title:<20}" + "  ".join(f"{value:z12.{digits}f}" for value in values))
        return "\n  ".join(lines)


_TITLES = ("mean cosine", "effective dimension", "IsoScore", "RankMe")


def isotropy(x: Data, *, generator: GeneratorLike = 0) -> Isotropy:
    """Score how evenly the rows fill their space, beside what spherical rows would score.

    A p-value says whether the rows are spherical, and these say how far off they are. They see an
    offset and unequal spread only. The time is linear in n.

    Args:
        x: `(..., n, d)`, with at least 4 rows.
        generator: what draws the spherical rows.

    Example:
        >>> x = torch.randn(2000, 64) * (torch.arange(64) < 16)
        >>> round(float(isotropy(x).effective_dimension))
        16
    """
    rows, seeds = Rows.of(x), Seeds.of(generator)
    check_shape(rows.shape, FEWEST_ROWS, rows.names[0])
    require_finite(rows)
    found, step = [], fitting(min(rows.n, rows.d) * rows.d, rows.device)
    with torch.no_grad(), full_precision(rows.device):
        for start in range(0, rows.m, step):
            part = rows.sets(slice(start, start + step))
            sources = (part.pieces, functools.partial(spherical_like, part, seeds.branch(start)))
            found.append(torch.stack([scores(pieces, rows.n, rows.d).T for pieces in sources]))
    own, spherical = torch.cat(found, -1).reshape(2, len(SCORES), *rows.batch).to(rows.dtype)
    cosine, dimension, isoscore, rankme = own
    return Isotropy(cosine, dimension, isoscore, rankme, Isotropy(*spherical), rows.n)
