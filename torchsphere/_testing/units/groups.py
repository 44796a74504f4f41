"""Groups as the units of a test. The rows of one may depend on each other in any way."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._base.doubts import not_exact
from ..._base.seeds import Seeds
from ..._data.arrays import Array
from ..._data.center import Center
from ..._data.groups import Numbers, from_zero, one_of_each
from ..._data.own_moments import OwnMoments, find_fitted
from ..._data.rows import Rows
from ..._data.sample import Chunk, Sample
from ..._data.survey import survey
from ..._gradient.learned_bandwidth import FIT_ROWS
from ..._kernels.symmetries import Symmetry, same_lengths
from ..doubts.own_moments import Remedies
from ..options import Options
from .rows import Units, twins_of_rows

_FEWEST_TO_LEARN_ON = 16  # groups, where a quarter of them are as many


@dataclass(frozen=True, eq=False)
class Groups(Units):
    """A group is rotated as a whole and has one sign, and the pairs inside it are left out."""

    rows: Rows
    kind = noun = "groups"
    remedies = Remedies("a rejection may be false", {"center": "differences"}, None)

    @functools.cached_property
    def groups(self) -> Array:
        """Each row's group, without the gaps that rows leave when they are left out."""
        assert self.rows.groups is not None
        return from_zero(self.rows.groups)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def in_words(self, options: Options) -> str:
        return f" in {self.among(0, options):,} {'pairs of ' * options.differences}groups"

    def among(self, observations: int, options: Options) -> int:
        return self.tested(options, len(self.groups))

    def independent_rows(self, seeds: Seeds) -> Array | slice:
        return one_of_each(self.groups, seeds)

    def tested(self, options: Options, n: int) -> int:
        count = self.n_groups // (1 + options.differences)
        enough = max(_FEWEST_TO_LEARN_ON, -(-FIT_ROWS * self.n_groups // n))
        return count - options.learned * max(2, min(count // 4, enough))

    def rows_used(self, options: Options, n: int) -> int:
        if self.tested(options, n) < 2:
            raise ValueError(
                f"these options need at least {options.least_rows} groups with rows that are not "
                f"zero, to leave 2 to test, got {self.n_groups}: use more groups"
            )
        if not options.differences:
            return n
        return 2 * int(np.sort(np.bincount(self.groups))[-2::-2].sum())

    def harmful(self, fitted: OwnMoments, rows: Rows, options: Options) -> OwnMoments:
        """A group may be centered or whitened on its own, since those commute with a rotation.

        Scaling its coordinates does not, though it commutes with the other symmetries.
        """
        if not fitted.centered.any():
            return fitted
        members = np.flatnonzero(self.groups == np.bincount(self.groups).argmax())
        largest = rows.only(torch.from_numpy(members).to(rows.device).expand(rows.m, -1))
        own = find_fitted(survey(largest).sums, largest.n, rows.d)
        scaled = own.whitened | (own.standardised & (options.symmetry.name != "spherical"))
        return OwnMoments(
            fitted.centered & ~own.centered,
            fitted.standardised & ~scaled,
            fitted.whitened & ~scaled,
        )

    def sample(self, rows: Rows, center: Center, seeds: Seeds, *, shuffle: bool = False) -> Sample:
        """The groups one after the other, in random order.

        For differences, groups of like size are subtracted, as far as the shorter goes. Their rows
        are paired at random: as given, sorted rows would match, and what a position has would
        cancel.
        """
        rng, sizes = seeds.on_the_host("groups"), np.bincount(self.groups)
        chosen, members = rng.permutation(len(sizes))[:, None], self.groups.argsort(kind="stable")
        if isinstance(center, str):
            by_size = chosen[(-sizes[chosen[:, 0]]).argsort(kind="stable")]
            chosen, center = rng.permutation(by_size[: len(sizes) // 2 * 2].reshape(-1, 2)), None
            members = np.lexsort((rng.permutation(rows.n), self.groups))
        starts = sizes.cumsum() - sizes
        used = sizes[chosen[:, -1]]
        groups = np.arange(len(used)).repeat(used)
        places = np.arange(len(groups)) - (used.cumsum() - used)[groups]
        index = torch.from_numpy(members[starts[chosen.T][:, groups] + places]).to(rows.device)
        order, *partners = index[:, None].expand(-1, rows.m, -1)
        return Sample(rows, order, partners[0] if partners else None, center, units=groups)

    def hold_out(self, sample: Sample, options: Options, seeds: Seeds) -> tuple[Sample, Sample]:
        assert sample.units is not None
        first_tested = sample.units.searchsorted(self.tested(options, sample.rows.n))
        rng = seeds.on_the_host("held out")
        some = first_tested + rng.permutation(sample.n - first_tested)[:FIT_ROWS]
        return sample.part(some), sample.part(slice(0, first_tested))


def twins_of_groups(chunk: Chunk, groups: Numbers, symmetry: Symmetry, seeds: Seeds) -> Tensor:
    """The caller's, or else a random image of each whole group."""
    z, twins = chunk.z, chunk.twins
    if twins is None:
        return symmetry.draw_groups(
            z, groups, seeds.generator("twins", z.device, chunk.range.first)
        )
    inside = (groups.device.diff() == 0)[:, None]
    if not same_lengths(z.diff(dim=-2) * inside, twins.diff(dim=-2) * inside, slack=0.02):
        not_exact(
            "the rows of a group are at other distances from each other in augmented than in "
            "x, so the p-value is not exact: transform each group as a whole",
            "The groups were not copied as wholes, so the p-value is not exact.",
        )
    return twins_of_rows(chunk, symmetry, seeds)
