"""The measure as a module, with a bandwidth that can be learned."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.checks import check_count, check_option
from .._base.doubts import collecting, not_exact
from .._base.limits import check_block, check_shape
from .._base.numerics import in_units_of, radii, widen
from .._base.pickling import plain, public
from .._base.precision import full_precision
from .._base.seeds import GeneratorLike, Seeds
from .._data.arrays import Data, as_tensor
from .._data.center import CenterLike, fit_center, parse_center
from .._data.rows import Rows
from .._data.survey import require_finite
from .._gradient.estimators import ESTIMATORS
from .._gradient.learned_bandwidth import FIT_ROWS, STEPS, fit_bandwidth
from .._gradient.zscore import zscores
from .._kernels.bandwidth import Bandwidth
from .._kernels.kernels import KernelLike, parse_kernel
from .._kernels.symmetries import SymmetryLike, parse_symmetry, require_spherical
from .._models.scalar_module import ScalarModule
from .._testing.results.result import SymmetryResult
from .._testing.symmetry import symmetry_test
from .._testing.units.rows import ROWS
from .zeta import zeta


@public()
class SphericalAsymmetry(ScalarModule):
    """The differentiable estimate ζ̂ₙ as a module, with a bandwidth that can be learned.

    The bandwidth is σ = `multiplier` × the chosen rule. Gradients are those of ζ̂ₙ itself, and
    minimising it alone collapses embeddings toward zero. To train an encoder, use `DivergenceLoss`.
    To learn the bandwidth, call `fit` or maximise `zscore`. Maximising ζ̂ₙ finds a poor one.

    Args:
        bandwidth: "median", "paper" or a number, as for `zeta`.
        learnable: make `log_multiplier` a parameter, not a buffer. State dicts load either way,
            and `fit` works either way.
        kernel, estimator, symmetry: as for `zeta`.

    Raises:
        ValueError: for an unknown option, or several bandwidths.

    Examples:
        >>> measure = ts.SphericalAsymmetry(learnable=True)
        >>> (-measure.zscore(torch.randn(100, 8))).backward()
        >>> measure.log_multiplier.grad.shape
        torch.Size([])
    """

    __jit_unused_properties__ = ("multiplier",)

    log_multiplier: Tensor

    def __init__(
        self,
        bandwidth: float | str = "median",
        *,
        learnable: bool = False,
        kernel: KernelLike = "gaussian",
        estimator: str = "paired",
        symmetry: SymmetryLike = "spherical",
    ) -> None:
        super().__init__()
        rule = Bandwidth.of(bandwidth).base
        if isinstance(rule, Tensor) and rule.numel() != 1:
            raise ValueError(f"the module takes one bandwidth, got shape {tuple(rule.shape)}")
        parse_kernel(kernel)
        group = parse_symmetry(symmetry)
        if check_option("estimator", estimator, ESTIMATORS) == "analytic":
            require_spherical(group, None, "estimator='analytic'")
        self.bandwidth = float(rule.detach()) if isinstance(rule, Tensor) else rule
        self.kernel, self.estimator, self.symmetry = map(plain, (kernel, estimator, symmetry))
        self._fitted_on: tuple[float, ...] | None = None
        self._register("log_multiplier", learnable=learnable)

    def _initial(self) -> dict[str, float]:
        return {"log_multiplier": 0.0}

    @property
    def multiplier(self) -> Tensor:
        """The positive factor on the rule's σ. It starts at 1."""
        return widen(self.log_multiplier).exp()

    @torch.jit.unused
    def forward(
        self, x: Data, *, augmented: Data | None = None, generator: GeneratorLike = None
    ) -> Tensor:
        """Estimate ζ.

        Args:
            x: the samples, `(..., n, d)`.
            augmented, generator: as for `zeta`.

        Returns:
            ζ̂ₙ of shape `(...)`.
        """
        return zeta(
            x,
            bandwidth=Bandwidth(self.bandwidth, self.multiplier),  # type: ignore[arg-type]
            kernel=self.kernel,
            estimator=self.estimator,
            symmetry=self.symmetry,
            augmented=augmented,
            generator=generator,
        )

    @torch.jit.unused
    def zscore(self, x: Data) -> Tensor:
        """Compute ζ̂ₙ over its standard deviation under symmetry, to learn the bandwidth by.

        It is differentiable in the rows and the bandwidth, and `fit` maximises the same function.
        It uses the analytic estimator whatever `estimator` is, so it draws no random numbers. Under
        symmetry it is not normal: for a p-value, call `test` on other rows.

        Args:
            x: the samples, `(..., n, d)`.

        Returns:
            The z-score, of shape `(...)`.
        """
        require_spherical(parse_symmetry(self.symmetry), None, "zscore")
        x = as_tensor(x)
        check_shape(x.shape)
        *batch, n, d = x.shape
        check_block(n, d, "use a sample of the rows")
        with full_precision(x.device):
            sigma = Bandwidth(self.bandwidth, self.multiplier).sigma(radii(x), d)
            z = in_units_of(sigma, x, x.dtype).reshape(-1, n, d)
            return zscores(z, parse_kernel(self.kernel)).reshape(batch)

    def test(self, x: Data, **options: object) -> SymmetryResult:
        """Run `symmetry_test` with this module's bandwidth, kernel and symmetry.

        By default that is the paper's test, of ζ̂ at this one bandwidth. In many dimensions
        `statistic="omnibus"` detects far more, so pass that unless you want the paper's.

        The p-value is exact only if the bandwidth was not trained on these rows.
        `symmetry_test(x, bandwidth="learned")` splits, fits and tests in one call.

        Args:
            x: the samples, `(..., n, d)`.
            options: passed to `symmetry_test`, such as `statistic` and `groups`.

        Returns:
            A `SymmetryResult`.
        """
        settings: dict[str, Any] = {
            "bandwidth": Bandwidth(self.bandwidth, self.multiplier.detach()),
            "kernel": self.kernel,
            "symmetry": self.symmetry,
        }
        fitted_on = None if "bandwidth" in options else self._fitted_on
        settings.update(options)
        with collecting():
            if fitted_on is not None and fitted_on == _fingerprint(Rows.of(x)):
                not_exact(
                    "the bandwidth was fitted on these very rows, so the p-value is too small: "
                    "test other rows, or let symmetry_test(x, bandwidth='learned') split them",
                    "The bandwidth was fitted on these rows, so the p-value is not exact.",
                )
            return symmetry_test(x, **settings)

    def fit(
        self,
        x: Data,
        *,
        center: CenterLike = None,
        steps: int = STEPS,
        generator: GeneratorLike = 0,
    ) -> Self:
        """Learn the bandwidth, by gradient ascent on `zscore` from the best of several starts.

        Args:
            x: `(..., n, d)`, of which up to 1,024 random rows are used. Several data sets give the
                geometric mean of their multipliers.
            center: as for `symmetry_test`.
            steps: the number of gradient steps.
            generator: what picks and pairs the rows.

        Returns:
            This module.
        """
        require_spherical(parse_symmetry(self.symmetry), None, "fit")
        check_count("steps", steps, 0)
        rows = Rows.of(x)
        check_shape(rows.shape)
        require_finite(rows)
        point = fit_center(parse_center(center), rows)
        sample = ROWS.sample(rows, point, Seeds.of(generator), shuffle=True)
        check_shape((sample.n, rows.d), name="x, after pairing,")
        with torch.no_grad(), full_precision(rows.device):
            used = sample.read(slice(0, FIT_ROWS), torch.clone)
            sigma = fit_bandwidth(used, rows.dtype, parse_kernel(self.kernel), steps)
            rule = Bandwidth(self.bandwidth).sigma(sample.radii(), rows.d)
            self.log_multiplier.copy_((sigma.log() - rule.log()).mean())
        self._fitted_on = _fingerprint(rows)
        return self

    def extra_repr(self) -> str:
        shown = "" if self.log_multiplier.is_meta else f", multiplier={self.multiplier.item():.3g}"
        return (
            f"bandwidth={self.bandwidth!r}{shown}, "
            f"learnable={isinstance(self.log_multiplier, nn.Parameter)}, kernel={self.kernel!r}, "
            f"estimator={self.estimator!r}, symmetry={self.symmetry!r}"
        )


def _fingerprint(rows: Rows) -> tuple[float, ...]:
    """Enough to recognise the same data when it comes again."""
    return (*rows.shape, *(float(widen(piece).sum()) for piece in rows.sets(slice(1)).pieces()))
