"""Groups as the units of a test. The rows of one may depend on each other in any way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.distributed import Ranks
from ..._base.seeds import Seeds
from ..._data.arrays import Array
from ..._data.center import Center
from ..._data.groups import number_labels, on_device
from ..._data.own_moments import find_fitted
from ..._data.rows import Rows
from ..._data.sample import Chunk, Sample
from ..._data.survey import survey
from ..._gradient.learned_bandwidth import FIT_ROWS
from ..._kernels.symmetries import Symmetry, same_lengths
from ..doubts.reporting import not_exact
from ..options import Options
from .rows import Units

_FEWEST_TO_LEARN_ON = 16  # groups, where a quarter of them are as many


@dataclass(frozen=True, eq=False)
class Groups(Units):
    """A group is rotated as a whole and has one sign, and the pairs inside it are left out."""

    groups: Array
    noun = "groups"

    @classmethod
    def of(cls, labels: Any, n: int, options: Options, ranks: Ranks) -> "Groups":
        """Check the caller's labels, and refuse what would not be exact with them."""
        for asked, what, instead in (
            (options.elliptical, "a fitted shape", "test one row of each group, without groups="),
            (options.estimates_center, "an estimated center", "pass center='differences'"),
            (options.method == "rotation", "the rotation test", "leave method at 'auto'"),
            (
                options.symmetry.draw_whole is None,
                "a symmetry function",
                "transform each group as a whole yourself, and pass the result as augmented=",
            ),
            (
                ranks.size > 1,
                "several ranks",
                "gather the rows and the labels, and pass distributed=False",
            ),
        ):
            if asked:
                raise ValueError(f"groups has no exact test with {what}: {instead}")
        return cls(number_labels(labels, n))

    def checked(self, options: Options) -> int:
        """The number of groups that get tested, if that is enough."""
        if (tested := self.tested(options, len(self.groups))) < 2:
            raise ValueError(
                f"these options need at least {options.least_rows} groups with rows that are not "
                f"zero, to leave 2 to test, got {self.count}: use more groups"
            )
        return tested

    @property
    def count(self) -> int:
        return int(self.groups.max()) + 1

    def only(self, index: Tensor) -> "Groups":
        return Groups(np.unique(self.groups[index[0].numpy(force=True)], return_inverse=True)[1])

    def tested(self, options: Options, n: int) -> int:
        count = self.count // (1 + options.differences)
        enough = max(_FEWEST_TO_LEARN_ON, -(-FIT_ROWS * self.count // n))
        return count - options.learned * max(2, min(count // 4, enough))

    def are_centered(self, rows: Rows) -> bool:
        members = np.flatnonzero(self.groups == np.bincount(self.groups).argmax())
        largest = rows.only(torch.from_numpy(members).to(rows.device).expand(rows.m, -1))
        return bool(find_fitted(survey(largest).sums, largest.n, rows.d).centered.all())

    def sample(self, rows: Rows, center: Center, seeds: Seeds, *, shuffle: bool = False) -> Sample:
        """The groups one after the other, in random order.

        For differences, groups of like size are subtracted row by row, as far as the shorter goes.
        """
        rng, sizes = np.random.default_rng(seeds.branch("groups").root), np.bincount(self.groups)
        chosen = rng.permutation(len(sizes))[:, None]
        if isinstance(center, str):
            by_size = chosen[(-sizes[chosen[:, 0]]).argsort(kind="stable")]
            chosen, center = rng.permutation(by_size[: len(sizes) // 2 * 2].reshape(-1, 2)), None
        members, starts = self.groups.argsort(kind="stable"), sizes.cumsum() - sizes
        used = sizes[chosen[:, -1]]
        groups = np.arange(len(used)).repeat(used)
        places = np.arange(len(groups)) - (used.cumsum() - used)[groups]
        index = torch.from_numpy(members[starts[chosen.T][:, groups] + places]).to(rows.device)
        order, *partners = index[:, None].expand(-1, rows.m, -1)
        return Sample(rows, order, partners[0] if partners else None, center, groups=groups)

    def hold_out(self, sample: Sample, options: Options, seeds: Seeds) -> tuple[Sample, Sample]:
        assert sample.groups is not None
        first_tested = sample.groups.searchsorted(self.tested(options, sample.rows.n))
        rng = np.random.default_rng(seeds.branch("held out").root)
        some = first_tested + rng.permutation(sample.n - first_tested)[:FIT_ROWS]
        return sample.part(some), sample.part(slice(0, first_tested))

    def twins(self, chunk: Chunk, symmetry: Symmetry, seeds: Seeds) -> Tensor:
        assert chunk.groups is not None
        z, twins = chunk.z, chunk.twins
        if twins is None:
            generator = seeds.generator("twins", z.device, chunk.range.first)
            return symmetry.draw_groups(z, chunk.groups, generator)
        inside = on_device(np.diff(chunk.groups) == 0, z)[:, None]
        if not same_lengths(z.diff(dim=-2) * inside, twins.diff(dim=-2) * inside, slack=0.02):
            not_exact(
                "the rows of a group are at other distances from each other in augmented than in "
                "x, so the p-value is not exact: transform each group as a whole",
                "The groups were not copied as wholes, so the p-value is not exact.",
            )
        return super().twins(chunk, symmetry, seeds)


def signs_of(groups: Array, count: int) -> Array:
    """Which of `count` signs each row has, for some consecutive groups in random order.

    They get as many different signs as there are, and the rows of one sign are consecutive.
    """
    first, several = groups[0], groups[-1] - groups[0] + 1
    return np.asarray(groups % count if several < count else (groups - first) * count // several)
