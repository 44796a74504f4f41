"""Whether a rejection rests on rows that are copies of others, and what to say if it does."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.advice import Advice
from ..._base.doubts import not_exact
from ..._base.seeds import Seeds
from ..._data.copies import UNLESS_DISCRETE
from ..._data.sample import permutations
from ..._data.survey import Survey

FEWEST_DISTINCT = 12
_LEVELS = (0.01, 0.05)
_MUCH_LARGER, _NO_REJECTION = 5, 0.1
_MOST_SETS, _SOME_ROWS = 20, 2048

# The p-value of the data set with this number, on the rows with these numbers.
Retest = Callable[[int, Tensor], float]


def check_copies(surveyed: Survey, pvalue: Tensor, retest: Retest, seeds: Seeds) -> None:
    """Test rejected data sets again without their copies. Warn if that matters.

    Of a large batch, only the data sets with the most copies are tested again.
    """
    pvalues, n = pvalue.flatten().tolist(), surveyed.copy.shape[1]
    suspects = [i for i, p in enumerate(pvalues) if p <= _NO_REJECTION and surveyed.copies[i]]
    for i in sorted(suspects, key=lambda i: -surveyed.copies[i])[:_MOST_SETS]:
        distinct, p = (~surveyed.copy[i]).nonzero()[:, 0], pvalues[i]
        if len(distinct) > 4 * _SOME_ROWS:  # real embeddings are rejected by a few of them
            some = permutations(1, len(distinct), seeds, distinct.device)[0, :_SOME_ROWS]
            if not matters(p, retest(i, distinct[some])):
                continue
        again = retest(i, distinct) if len(distinct) >= FEWEST_DISTINCT else 1.0
        if matters(p, again):
            finding = f"only {len(distinct):,} differ"
            if len(distinct) >= FEWEST_DISTINCT:
                finding = f"without them the p-value is {again:.2g}"
            warn_of_copies(surveyed.copies[i], n, finding)
            return


def matters(pvalue: float, without: float) -> bool:
    """Whether the p-value without the copies tells another story."""
    crosses = any(pvalue <= level < without for level in _LEVELS)
    return pvalue <= _NO_REJECTION and (crosses or without > _MUCH_LARGER * pvalue)


def warn_of_copies(count: int, n: int, finding: str) -> None:
    share = f"{count / n:.0%}" if 100 * count >= n else f"{100 * count / n:.1g}%"
    not_exact(
        Advice(
            f"{share} of the rows are duplicates of others ({count:,} of {n:,}), and they could "
            f"have caused the rejection: {finding}. {{}}. Copies from a padded last batch may "
            "differ by rounding: cut the rows to the data set's length",
            UNLESS_DISCRETE,
        ),
        "Duplicate rows could have caused this rejection, so the p-value is not exact.",
    )


def warn_of_mirrored_ranks() -> None:
    not_exact(
        "every rank passed the same rows, so each counts once a rank, and these duplicates cause "
        "false rejections. If the rows were gathered already, pass distributed=False",
        "Every rank passed the same rows, so the p-value is not exact: use distributed=False.",
    )


def pairs_of_copies(copy: Tensor) -> float:
    """The ordered pairs within groups, from flags in an order where copies are neighbours."""
    sizes = torch.bincount((~copy).cumsum(0))
    return float((sizes * (sizes - 1)).sum())
