"""The options of a test, checked once and against each other."""

from dataclasses import dataclass

from ..base.checks import MAX_FOLD_SIZE, MAX_RESAMPLES, check_count, check_option
from ..data.center import ESTIMATES, Center, CenterLike, parse_center
from ..kernel.bandwidth import Bandwidth, BandwidthsLike, parse_bandwidths
from ..kernel.kernels import Kernel, KernelLike, parse_kernel
from ..kernel.symmetries import Symmetry, SymmetryLike, parse_symmetry, require_spherical

FOLD_SIZE = 512


@dataclass(frozen=True)
class Options:
    """What to test and how. `learned` means that one bandwidth is fitted on held-out rows."""

    method: str
    symmetry: Symmetry
    center: Center
    bandwidth: tuple[Bandwidth, ...]
    learned: bool
    kernel: Kernel
    n_resamples: int
    block_size: int | None
    fold_size: int
    stop_after: int | None

    @classmethod
    def of(
        cls,
        *,
        method: str = "swap",
        symmetry: SymmetryLike = "spherical",
        center: CenterLike = None,
        bandwidth: BandwidthsLike = "multi",
        kernel: KernelLike = "gaussian",
        n_resamples: int = 999,
        block_size: int | None = None,
        fold_size: int = FOLD_SIZE,
        stop_after: int | None = None,
    ) -> "Options":
        """Take the options as `symmetry_test` does."""
        learned = isinstance(bandwidth, str) and bandwidth == "learned"
        return cls(
            check_option("method", method, ("swap", "rotation")),
            parse_symmetry(symmetry),
            parse_center(center),
            parse_bandwidths("median" if learned else bandwidth),
            learned,
            parse_kernel(kernel),
            check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES),
            None if block_size is None else check_count("block_size", block_size, 2),
            check_count("fold_size", fold_size, 2, MAX_FOLD_SIZE),
            None if stop_after is None else check_count("stop_after", stop_after),
        )

    def __post_init__(self) -> None:
        if self.differences and self.symmetry.of_all_differences:
            raise ValueError(
                "the difference of two independent rows is always centrally symmetric, so "
                f"center='differences' could never reject {self.symmetry.name} symmetry: "
                "pass the center as a vector, or estimate it with center='median'"
            )
        if self.method == "swap" and self.stop_after is not None:
            raise ValueError(
                "stop_after applies to method='rotation': the swap test gets all its resamples "
                "from one matrix product"
            )
        if self.method == "rotation" and self.fold_size != FOLD_SIZE:
            raise ValueError("fold_size applies to method='swap': the rotation test has no fold")
        self.check_twins(None)

    def check_twins(self, augmented: object) -> None:
        """Refuse twins that the other options leave no place for."""
        if self.method == "rotation":
            require_spherical(self.symmetry, augmented, "method='rotation'")
        if self.learned:
            require_spherical(self.symmetry, None, "bandwidth='learned'")
        if augmented is not None and self.differences:
            raise ValueError(
                "center='differences' pairs the rows at random, so augmented cannot match them: "
                "form the differences yourself, and pass them with their twins"
            )

    @property
    def differences(self) -> bool:
        return isinstance(self.center, str) and self.center == "differences"

    @property
    def exact(self) -> bool:
        """Whether the level is guaranteed, which it is not about an estimated center."""
        return not (isinstance(self.center, str) and self.center in ESTIMATES)

    @property
    def least_rows(self) -> int:
        """Two observations to test, and as many to learn from."""
        return 2 * (2 if self.differences else 1) * (2 if self.learned else 1)

    def block(self, n: int) -> int:
        """The rows in a full block, out of `n` observations."""
        return min(self.block_size or n, n)
