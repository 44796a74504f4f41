"""The independent units of a sample: what swaps as one, gets one twin, and is paired."""

from dataclasses import dataclass

from torch import Tensor

from ..._base.seeds import Seeds
from ..._data.arrays import Array
from ..._data.center import ESTIMATES, Center
from ..._data.rows import Rows
from ..._data.sample import Chunk, Sample, permutations
from ..._kernels.symmetries import Symmetry, same_lengths
from ..doubts.reporting import not_exact
from ..options import Options
from ..swap.signs import Signs


@dataclass(frozen=True, eq=False)
class Units:
    """Each row on its own.

    Attributes:
        groups: in `Groups`, the number of each row's group.
    """

    groups: Array | None = None
    noun = "observations"

    def only(self, index: Tensor) -> "Units":
        """Those of the rows with these numbers, `(m, count)`."""
        return self

    def tested(self, options: Options, n: int) -> int:
        """How many of the units in `n` rows are left to test, after pairing and learning."""
        return options.tested(n)

    def are_centered(self, rows: Rows) -> bool:
        """Whether each has been centered on its own, which keeps the test exact."""
        return False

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

    def signs(self, n: int, block: int, most: int) -> Signs:
        """Which of `n` observations swap together."""
        return Signs.of(n, block, most)

    def twins(self, chunk: Chunk, symmetry: Symmetry, seeds: Seeds) -> Tensor:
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


ROWS = Units()
