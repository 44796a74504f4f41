"""The test that latents are N(0, σ²I)."""

from ._core.base.distributed import Group
from ._core.base.seeds import GeneratorLike
from ._core.data.arrays import Data
from ._core.inference.options import FOLD_SIZE, Gaussian, Options
from ._core.inference.result import SymmetryResult
from ._core.kernel.kernels import KernelLike
from ._hypothesis_tests.symmetry import run_on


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
    given = Options.among(locals())
    return run_on(x, None, None, distributed, progress, generator, gaussian=Gaussian(std), **given)
