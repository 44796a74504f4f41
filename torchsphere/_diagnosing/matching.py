"""Which rows of each sample `compare` scores, so that their scores can be set side by side.

Rows are named by their numbers, `(1, count)`.
"""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from .._base.seeds import Seeds
from .._data.arrays import Array
from .._data.bundles import random_places
from .._data.groups import on_device, rank_in_group
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.survey import Survey

FEWEST_UNITS = 8


def usable_rows(rows: Rows, surveys: Mapping[str, Survey], name: str, seeds: Seeds) -> Tensor:
    """A random order that depends on n alone, less the rows that are zero in any sample of this n.

    A sample that has collapsed to zero keeps its rows.
    """
    order, zero = permutations(1, rows.n, seeds, rows.device).long(), None
    for other, surveyed in surveys.items():
        paired = surveyed.zero.shape[1] == rows.n and (
            other == name or 2 * surveyed.zeros[0] < rows.n
        )
        if paired and surveyed.zeros[0] and not surveyed.discrete:
            zero = surveyed.zero.to(rows.device) | (False if zero is None else zero)
    kept = order if zero is None else order[~zero.gather(1, order)][None]
    return kept if rows.only(kept).n_units >= FEWEST_UNITS else order


def matched_rows(
    samples: Mapping[str, Rows], usable: Mapping[str, Tensor], seeds: Seeds
) -> dict[str, Tensor]:
    """Of each sample's `usable` rows equally many, in equally many groups of the same sizes.

    IsoScore and RankMe depend on all three.
    """
    labels = [rows.only(usable[name]).groups for name, rows in samples.items()]
    grouped = [groups for groups in labels if groups is not None]
    if not grouped:
        count = min(order.shape[1] for order in usable.values())
        return {name: order[:, :count] for name, order in usable.items()}

    distinct = [np.unique(groups) for groups in grouped]
    count, alike = min(map(len, distinct)), all(np.array_equal(x, distinct[0]) for x in distinct)
    places = [random_places(groups, seeds) for groups in grouped]
    sizes = [np.bincount(place)[:count] for place in places]
    # Groups with the same label are matched, and otherwise the smallest with the smallest.
    partners = [np.arange(count) if alike else size.argsort(kind="stable") for size in sizes]
    shared = np.min([size[order] for size, order in zip(sizes, partners, strict=True)], 0)
    return {
        name: order[:, on_device(_first_of_each(place, shared[partner.argsort()]), order)]
        for (name, order), place, partner in zip(usable.items(), places, partners, strict=True)
    }


def _first_of_each(groups: Array, counts: Array) -> Array:
    """Where the first `counts[g]` rows of each group g are."""
    wanted = np.pad(counts, (0, groups.max() + 1 - len(counts)))
    by_group = groups.argsort(kind="stable")
    return np.asarray(by_group[(rank_in_group(groups) < wanted[groups])[by_group]])
