"""The differentiable measure."""

from torch import Tensor

from .._base.checks import check_option
from .._base.limits import check_block, check_shape
from .._base.numerics import directions, in_units_of, radii
from .._base.precision import full_precision
from .._base.seeds import GeneratorLike, Seeds
from .._data.arrays import Data, as_real, as_tensor
from .._data.groups import refuses_groups
from .._gradient import estimators
from .._kernels.bandwidth import Bandwidth, BandwidthLike, needs_expm1, unless_none
from .._kernels.kernels import KernelLike, parse_kernel
from .._kernels.symmetries import SymmetryLike, parse_symmetry, require_spherical


@refuses_groups("read symmetry_test(x, groups=labels).zeta, which has no gradient")
def zeta(
    x: Data,
    *,
    bandwidth: BandwidthLike = "median",
    kernel: KernelLike = "gaussian",
    estimator: str = "paired",
    symmetry: SymmetryLike = "spherical",
    augmented: Data | None = None,
    generator: GeneratorLike = None,
) -> Tensor:
    """Estimate ζ, which measures how far a distribution is from spherical symmetry.

    ζ is the squared maximum mean discrepancy (MMD) between X and its randomly rotated copy
    X′ = ‖X‖ U, with U uniform on the sphere:

        ζ = E K(X₁, X₂) + E K(X′₁, X′₂) − 2 E K(X₁, X′₂)

    It is zero if and only if the distribution is symmetric about the origin. The estimate is
    unbiased, so it can be negative. It is differentiable once, in the data and in a tensor
    bandwidth, by `backward` or `torch.autograd.grad`. Derivatives under `torch.func`, `vmap` or in
    forward mode raise an error. It causes no host-device synchronization, so NaN in the data gives
    NaN.

    Args:
        x: the samples, `(..., n, d)`. Leading dimensions are separate data sets.
        bandwidth: the kernel's width σ.

            - "median": σ² is half the median of the non-zero ‖x‖².
            - "paper": σ² = d.
            - a number, or a tensor of shape `(...)`.
        kernel: "gaussian", "laplace", "inverse_quadratic", or a function of ‖x − y‖² / σ².
        estimator: how the rotations are averaged over.

            - "paired": one random rotation of each sample, as in the paper.
            - "analytic": all rotations, by integration. It is deterministic, has a quarter of the
              variance under symmetry, and is for spherical symmetry only.
        symmetry: as for `symmetry_test`, except "elliptical".
        augmented: the rotated copies, in the shape of `x`, to fix them.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        ζ̂ₙ of shape `(...)`, in float32 or float64.

    Raises:
        ValueError: if `x` has fewer than 2 rows or columns, or the options conflict.

    Examples:
        >>> x = torch.randn(4, 100, 8, requires_grad=True)
        >>> ts.zeta(x).shape
        torch.Size([4])

    See Also:
        `SphericalAsymmetry` is this as a module, and `symmetry_test` gives a p-value.

    References:
        Banerjee and Ghosh, *A nonparametric test of spherical symmetry applicable to high
        dimensional data*, arXiv 2403.12491.
    """
    rule, radial, group = Bandwidth.of(bandwidth), parse_kernel(kernel), parse_symmetry(symmetry)
    if check_option("estimator", estimator, estimators.ESTIMATORS) == "analytic":
        require_spherical(group, augmented, "estimator='analytic'")
    seeds = None if generator is None else Seeds.of(generator).branch(0)
    x = as_real(x)
    check_shape(x.shape)
    *batch, n, d = x.shape
    check_block(n, d, "use a sample of the rows")
    sides = [as_tensor(x)]
    dtype, device = sides[0].dtype, sides[0].device
    if augmented is not None:
        sides.append(as_tensor(augmented, "augmented").to(device))
        if sides[1].shape != x.shape:
            raise ValueError(
                f"augmented must have the shape of x, {tuple(x.shape)}, got {tuple(sides[1].shape)}"
            )

    with full_precision(device):
        sides = [directions(side) for side in sides] if group.unit else sides
        r = radii(sides[0])
        sigma = rule.sigma(r, d)
        use_expm1 = None if rule.follows_data else unless_none(needs_expm1(r, sigma).reshape(-1))
        z, *given = (in_units_of(sigma, side, dtype).reshape(-1, n, d) for side in sides)
        if estimator == "analytic":
            value = estimators.analytic(z, radial, use_expm1)
        elif given:
            value = estimators.paired(z, given[0], radial, use_expm1)
        else:
            stream = None if seeds is None else seeds.generator("twins", device)
            value = group.weight * estimators.paired(z, group.draw(z, stream), radial, use_expm1)
    return value.reshape(batch)
