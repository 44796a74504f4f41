"""The test of symmetry, and the test that latents are N(0, σ²I)."""

from .._base.devices import DeviceLike
from .._base.distributed import RanksLike
from .._base.seeds import GeneratorLike
from .._data.arrays import Data
from .._data.center import CenterLike
from .._data.groups import Labels
from .._kernels.bandwidth import BandwidthsLike
from .._kernels.kernels import KernelLike
from .._kernels.symmetries import SymmetryLike
from .engine import run_test
from .options import FOLD_SIZE, GaussianHypothesis, options_among
from .results.result import SymmetryResult


def symmetry_test(
    x: Data,
    *,
    groups: Labels | None = None,
    statistic: str = "auto",
    method: str = "auto",
    symmetry: SymmetryLike = "spherical",
    center: CenterLike = None,
    bandwidth: BandwidthsLike = "multi",
    kernel: KernelLike = "gaussian",
    n_resamples: int = 999,
    augmented: Data | None = None,
    block_size: int | None = None,
    fold_size: int = FOLD_SIZE,
    stop_after: int | None = None,
    compile: bool = False,
    device: DeviceLike = None,
    distributed: RanksLike = False,
    progress: bool = False,
    generator: GeneratorLike = None,
) -> SymmetryResult:
    """Test whether the rows of `x` come from a spherically symmetric distribution.

    The false-positive rate is at most α for any sample size, dimension and distribution of the
    norms, provided that the rows are independent and the center is not estimated. Two views of
    one image, tokens of one sentence, and frames of one episode are not independent: pass `groups`.

    Args:
        x: the samples, `(..., n, d)`. Leading dimensions are separate data sets, tested at once.
        groups: a label for each row, such as an integer, a string or a pair. A batch shares them.
            Groups must be independent, and the rows of one may depend on each other in any way.
            The test is exact if rotating a whole group leaves its distribution unchanged, and
            nearly so if only each row is spherical. Pairs inside a group are left out. It refuses
            a fitted center or shape, a symmetry function, several ranks, and the rotation test in
            blocks.
        statistic: what is compared with its resamples.

            - "omnibus": z-scores for an offset, unequal variances, anomalous coordinates and
              finer structure, combined. Up to d = 256 it also weighs the rows by their norms.
            - "zeta": the paper's ζ̂ₙ alone.
            - "auto": the first with `bandwidth="multi"`, and the second with any other.
        method: how the resamples are drawn.

            - "swap": swaps each sample with a randomly rotated copy of itself.
            - "rotation": draws all directions anew, or turns each group anew. It is much slower and
              more powerful, and its p-value hardly depends on the seed.
            - "auto": "swap", or "rotation" for an estimated center or shape. If that would be
              slow, a cheap test runs first, and is enough if its evidence is overwhelming.
        symmetry: the null hypothesis, named by what leaves the distribution unchanged.

            - "spherical": any rotation.
            - "elliptical": any rotation, after some linear map.
            - "central": x → −x. "angular" asks that of the directions alone.
            - "coordinate": flipping the signs of coordinates.
            - "exchangeable": permuting the coordinates.
            - a function `(rows, generator) -> rows` that applies to each row an independent,
              uniformly drawn element of a group of orthogonal maps.
        center: the center of symmetry.

            - `None` or a vector: the origin, or a known point. A mean of other rows is not one.
            - "differences": unknown. Random pairs of rows are subtracted, which is exact.
            - "median" (spatial) or "mean": estimated. The default statistic allows for that, so
              the false-positive rate is close to α.
        bandwidth: the kernel's width σ.

            - "multi": the median rule times 1, ½ and ¼.
            - "median": σ² is half the median of the non-zero ‖x‖².
            - "paper": σ² = d.
            - "learned": fitted on a random quarter of the rows. The rest are tested.
            - a number, a tensor over the data sets, or a list of bandwidths to combine.
        kernel: "gaussian", "laplace", "inverse_quadratic", or a function of ‖x − y‖² / σ².
        n_resamples: B. The smallest p-value is 1 / (B + 1). If there are no more than B distinct
            swaps, each is used once.
        augmented: the rotated copies of the centered rows, in the shape of `x`, to fix them.
        block_size: compare only rows inside random blocks of this size, in time linear in n.
        fold_size: the number of independent swap signs. Resampling takes O(fold_size² + B log B).
        stop_after: stop the rotation test once this many resamples have reached the statistic.
            The p-value stays valid. With an estimated center or shape it stops by default, once
            the verdict at 0.05 is clear, and a number above B prevents that.
        compile: use `torch.compile`, for long swap tests. Without a compiler, it warns and goes on.
        device: where to compute, such as "cuda". `None` is the device of `x`. Rows that are kept
            elsewhere move a piece at a time, so with `block_size` they need not fit on it.
        distributed: `True` or a process group, to test the rows `(n, d)` of all ranks together.
            Every rank must make the call, and all get the same result.
        progress: show a progress bar on a terminal.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        A `SymmetryResult`, whose `pvalue` has shape `(...)`.

    Raises:
        ValueError: if `x` holds NaN or infinity, has fewer than 2 rows or columns, if the
            options conflict, or if the device is missing.

    Warns:
        SymmetryWarning: if the p-value could mislead, as with duplicates or rows that were
            standardised by their own moments, or if the test will be slow.

    Examples:
        >>> x = torch.randn(200, 3) * torch.tensor([3.0, 1.0, 1.0])
        >>> float(ts.symmetry_test(x, generator=0).pvalue)
        0.001

    See Also:
        `gaussian_test` also tests the norms, and `explain` finds the cause of a rejection.
        `symmetry_screen` finds the faulty ones among many small data sets.

    References:
        Banerjee and Ghosh, *A nonparametric test of spherical symmetry applicable to high
        dimensional data*, arXiv 2403.12491. Early stopping is from Besag and Clifford (1991).
    """
    options = options_among(locals())
    return run_test(
        x,
        options,
        augmented=augmented,
        groups=groups,
        device=device,
        distributed=distributed,
        progress=progress,
        generator=generator,
    )


def gaussian_test(
    x: Data,
    *,
    groups: Labels | None = None,
    std: float | None = 1.0,
    center: Data | None = None,
    method: str = "auto",
    kernel: KernelLike = "gaussian",
    n_resamples: int = 999,
    block_size: int | None = None,
    fold_size: int = FOLD_SIZE,
    compile: bool = False,
    device: DeviceLike = None,
    distributed: RanksLike = False,
    progress: bool = False,
    generator: GeneratorLike = None,
) -> SymmetryResult:
    """Test whether the rows of `x` are samples from N(0, σ²I).

    This is `symmetry_test` with a fifth part, "radii", for the distribution of the norms. The
    false-positive rate is at most α for any n and d, also for n < d.

    Args:
        x: the samples, `(..., n, d)`. Leading dimensions are separate data sets, so flatten
            latents of shape `(n, c, h, w)` with `x.flatten(1)`.
        groups: as for `symmetry_test`. The part "radii" then takes one random row of each group.
        std: σ, or `None` for any σ.
        center: the mean `(d,)`, if it is known and not zero.
        method, kernel, n_resamples, block_size, fold_size: as for `symmetry_test`.
        compile, device, distributed, progress, generator: as for `symmetry_test`.

    Returns:
        A `SymmetryResult` that also has `fitted_std` and `radial_variation`. Its ζ̂ is of the rows
        with their norms set, in order, to those of a standard normal sample.

    Raises:
        ValueError: as `symmetry_test` does, and if asked to estimate the center.

    Examples:
        >>> z = 0.9 * torch.randn(200, 64)
        >>> float(ts.gaussian_test(z, generator=0).pvalue)
        0.001

    See Also:
        `DivergenceLoss` trains toward this distribution.
    """
    options = options_among(locals()) | {"gaussian": GaussianHypothesis(std)}
    return run_test(
        x,
        options,
        groups=groups,
        device=device,
        distributed=distributed,
        progress=progress,
        generator=generator,
    )
