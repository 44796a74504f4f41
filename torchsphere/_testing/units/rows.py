"""The independent units of a sample: what swaps as one, gets one twin, and is paired."""

from dataclasses import dataclass

from torch import Tensor

from ..._base.doubts import not_exact
from ..._base.seeds import Seeds
from ..._data.arrays import Array
from ..._data.center import ESTIMATES, Center
from ..._data.own_moments import OwnMoments
from ..._data.rows import Rows
from ..._data.sample import Chunk, Sample, permutations
from ..._kernels.symmetries import Symmetry, same_lengths
from ..doubts.own_moments import Remedies
from ..options import Options


@dataclass(frozen=True, eq=False)
class Units:
    """Each row on its own.

    Attributes:
        kind, noun: what the caller's units are called, and the tested ones.
    """

    kind, noun = "rows", "observations"
    remedies = Remedies(
        "the test loses power", {"center": "median"}, {"symmetry": "elliptical", "center": "median"}
    )

    @property
    def n_groups(self) -> int | None:
        return None

    def in_words(self, options: Options) -> str:
        """What follows the number of rows in a result's `rests_on`."""
        return ""

    def among(self, observations: int, options: Options) -> int:
        """How many units form so many tested observations."""
        return observations

    def independent_rows(self, seeds: Seeds) -> Array | slice:
        """One row of each unit."""
        return slice(None)

    def tested(self, options: Options, n: int) -> int:
        """How many of the units in `n` rows are left to test, after pairing and learning."""
        return options.tested(n)

    def rows_used(self, options: Options, n: int) -> int:
        """How many of `n` rows the test can use."""
        return n

    def harmful(self, fitted: OwnMoments, rows: Rows, options: Options) -> OwnMoments:
        """Those ways in which the rows were fitted that make the test inexact."""
        return fitted

    def sample(self, rows: Rows, center: Center, seeds: Seeds, *, shuffle: bool = False) -> Sample:
        """The centered rows, or the differences of their `pairs`."""
        if isinstance(center, str) and center == "differences":
            return Sample(rows, *self.pairs(rows, seeds))
        point = ESTIMATES[center](rows) if isinstance(center, str) else center
        shuffled = permutations(rows.m, rows.n, seeds, rows.device) if shuffle else None
        return Sample(rows, shuffled, center=point)

    def pairs(self, rows: Rows, seeds: Seeds) -> tuple[Tensor, Tensor]:
        """Rows and their partners, at random, because files are often sorted."""
        order, half = permutations(rows.m, rows.n, seeds, rows.device), rows.n // 2
        return order[:, :half], order[:, half : 2 * half]

    def hold_out(self, sample: Sample, options: Options, seeds: Seeds) -> tuple[Sample, Sample]:
        """Split a shuffled sample: some observations to learn a bandwidth on, and some to test."""
        count = sample.n - options.tested(sample.rows.n)
        return sample.part(slice(0, count)), sample.part(slice(count, None))


ROWS = Units()


def twins_of_rows(chunk: Chunk, symmetry: Symmetry, seeds: Seeds) -> Tensor:
    """The caller's, or else a random image of each row."""
    z = chunk.z
    if chunk.twins is not None:
        if not same_lengths(z, chunk.twins):
            not_exact(
                "the rows of augmented differ in norm from the centered rows of x, so they are "
                "not rotated copies, and the p-value is not exact",
                "The copies differ in norm from their rows, so the p-value is not exact.",
            )
        return chunk.twins
    twins = symmetry.draw(z, seeds.generator("twins", z.device, chunk.range.first))
    if symmetry.name == "custom" and not same_lengths(z, twins):
        raise ValueError(
            "the symmetry function changed the norm of a row: it must apply a random "
            "orthogonal map to each"
        )
    return twins
