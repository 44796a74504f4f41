"""The test of symmetry, and the test that latents are N(0, σ²I)."""

from .._core.base.distributed import Group
from .._core.base.seeds import GeneratorLike
from .._core.data.arrays import Data
from .._core.data.center import CenterLike
from .._core.inference.engine import run_test
from .._core.inference.options import FOLD_SIZE, Gaussian
from .._core.inference.result import SymmetryResult
from .._core.kernel.bandwidth import BandwidthsLike
from .._core.kernel.kernels import KernelLike
from .._core.kernel.symmetries import SymmetryLike


def symmetry_test(
    x: Data,
    *,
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
    distributed: Group = False,
    progress: bool = False,
    generator: GeneratorLike = None,
) -> SymmetryResult:
    """Test whether the rows of `x` come from a spherically symmetric law.

    The level is exact for every n, d and radial law, as long as the rows are independent and the
    center is not estimated. Two views of one image, or tokens of one sentence, are not independent.

    Args:
        x: `(..., n, d)`. Leading dimensions are separate data sets.
        statistic: "omnibus" joins z-scores for an offset, for unequal spread, for odd coordinates
            and for finer structure. "zeta" is the paper's ζ̂ₙ. "auto" is the first with
            `bandwidth="multi"`, and the second with any other.
        method: "swap" exchanges rows with random twins, as Banerjee and Ghosh do. "rotation"
            draws all directions anew, which is more powerful and costs a Gram matrix a resample.
            "auto" is the first, unless a fitted center or shape needs refitted resamples. Where
            that would be slow, it takes a cheap first look, and stops if the evidence is
            overwhelming.
        symmetry: "spherical", "central", "angular", "coordinate", "exchangeable", "elliptical"
            (spherical after some linear map), or a function `(rows, generator) -> twins` that
            applies an independent, uniformly drawn element of a group of orthogonal maps to each.
        center: `None` for the origin, a known vector, or "differences" for an exact test about
            an unknown center. "median" (spatial) and "mean" estimate it. The default statistic
            allows for that, so the level is close but not exact.
        bandwidth: σ. A number, a tensor over the data sets, "median" (σ² is half the median
            non-zero ‖x‖²), "paper" (σ² = d), or a list of these, combined in one exact test.
            "multi" is the median rule times 1, ½ and ¼. "learned" fits σ on a random quarter of
            the rows and tests the rest.
        kernel: "gaussian", "laplace", "inverse_quadratic", or a function of ‖x − y‖² / σ².
        n_resamples: B. If all distinct swaps are no more than this, each is used once.
        augmented: the twins of the centered rows, to fix them.
        block_size: use only the pairs inside random blocks of this many rows, in linear time.
        fold_size: how many rows swap independently. Resampling costs its square.
        stop_after: stop the rotation test once this many resamples have reached the statistic
            (Besag and Clifford 1991). The p-value stays valid. Refitted resamples stop by default,
            once the verdict at 0.05 is clear; a number above B prevents that.
        compile: fuse the work on each tile with `torch.compile`, for long runs. One compilation
            serves every n. Without a compiler, the test warns and goes on.
        distributed: `True` or a process group, to test the rows `(n, d)` of all ranks together.
            Every rank must make the call, and all get the same result.
        progress: show a bar on a terminal.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Examples:
        >>> x = torch.randn(200, 3) * torch.tensor([3.0, 1.0, 1.0])
        >>> float(symmetry_test(x, generator=0).pvalue)
        0.001
    """
    options = {
        "statistic": statistic,
        "method": method,
        "symmetry": symmetry,
        "center": center,
        "bandwidth": bandwidth,
        "kernel": kernel,
        "n_resamples": n_resamples,
        "block_size": block_size,
        "fold_size": fold_size,
        "stop_after": stop_after,
        "compile": compile,
    }
    return run_test(
        x,
        options,
        augmented=augmented,
        distributed=distributed,
        progress=progress,
        generator=generator,
    )


def gaussian_test(
    x: Data,
    *,
    std: float | None = 1.0,
    center: Data | None = None,
    method: str = "auto",
    kernel: KernelLike = "gaussian",
    n_resamples: int = 999,
    block_size: int | None = None,
    fold_size: int = FOLD_SIZE,
    compile: bool = False,
    distributed: Group = False,
    progress: bool = False,
    generator: GeneratorLike = None,
) -> SymmetryResult:
    """Test whether the rows of `x` are independent draws from N(0, σ²I).

    This is `symmetry_test` with a fifth part, "radii", for the lengths of the rows. The level is
    exact for every n and d. The result also has `fitted_std` and `radial_variation`. Its ζ̂ is of
    the rows with their lengths set, in order, to those of a standard normal sample.

    Args:
        x: `(..., n, d)`. Leading dimensions are separate data sets, so flatten latents that are
            `(n, c, h, w)` with `x.flatten(1)`.
        std: σ, or `None` for any σ.
        center: the mean, if it is known and not zero.
        method, kernel, n_resamples, block_size, fold_size: as for `symmetry_test`.
        compile, distributed, progress, generator: the same.

    Examples:
        >>> z = 0.9 * torch.randn(200, 64)
        >>> float(gaussian_test(z, generator=0).pvalue)
        0.001
    """
    options = {
        "center": center,
        "method": method,
        "kernel": kernel,
        "n_resamples": n_resamples,
        "block_size": block_size,
        "fold_size": fold_size,
        "compile": compile,
        "gaussian": Gaussian(std),
    }
    return run_test(x, options, distributed=distributed, progress=progress, generator=generator)
