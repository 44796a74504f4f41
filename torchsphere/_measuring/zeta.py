"""The differentiable measure."""

from torch import Tensor

from .._core.base.checks import check_option
from .._core.base.limits import check_block, check_shape
from .._core.base.numerics import directions, full_precision, in_units_of, radii
from .._core.base.seeds import GeneratorLike, Seeds
from .._core.data.arrays import Data, as_real, as_tensor
from .._core.gradient import estimators
from .._core.kernel.bandwidth import Bandwidth, BandwidthLike, needs_expm1
from .._core.kernel.kernels import KernelLike, parse_kernel
from .._core.kernel.symmetries import SymmetryLike, parse_symmetry, require_spherical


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
    """Estimate ζ, the squared kernel distance between a law and its symmetrised twin.

        ζ = E K(X₁, X₂) + E K(X′₁, X′₂) − 2 E K(X₁, X′₂),    X′ = ‖X‖ U

    with U uniform on the sphere. ζ is zero if and only if the law is symmetric about the origin.
    The estimate is unbiased, so it can be negative. It is differentiable once, in the data and in
    a tensor bandwidth. It never waits for the device, so NaN in the data gives NaN.

    Args:
        x: `(..., n, d)`. Leading dimensions are separate data sets.
        bandwidth: σ. A number, a tensor over the data sets, "median" or "paper".
        kernel: "gaussian", "laplace", "inverse_quadratic", or a function of ‖x − y‖² / σ².
        estimator: "paired" draws a twin for each row, as the paper does. "analytic" integrates
            the twins out: it is deterministic, with a quarter of the null variance.
        symmetry: as for `symmetry_test`. The analytic estimator is for "spherical" only.
        augmented: the twins, to fix them.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        ζ̂ of shape `(...)`, in float32 or float64.

    Examples:
        >>> x = torch.randn(4, 100, 8, requires_grad=True)
        >>> zeta(x).shape
        torch.Size([4])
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
        sigma = rule(r, d)
        use_expm1 = None if rule.follows_data else needs_expm1(r, sigma).reshape(-1)
        z, *given = (in_units_of(sigma, side, dtype).reshape(-1, n, d) for side in sides)
        if estimator == "analytic":
            value = estimators.analytic(z, radial, use_expm1)
        elif given:
            value = estimators.paired(z, given[0], radial, use_expm1)
        else:
            stream = None if seeds is None else seeds.generator("twins", device)
            value = group.weight * estimators.paired(z, group.draw(z, stream), radial, use_expm1)
    return value.reshape(batch)
