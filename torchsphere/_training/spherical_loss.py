"""ζ̂ itself as a term of the loss."""

import math
from typing import Any, Literal

import torch.distributed as dist
from torch import Tensor, nn

from .._base.pickling import public
from .._compat.regularizers import upgraded_loss
from .._data.arrays import as_tensor
from .._kernels.kernels import KernelLike
from .batch import scale_gradient
from .loss import Loss
from .spherical_objective import SphericalObjective

# The largest factor by which a learnable σ can move.
_EQUAL_RANGE, _GAUSSIAN_RANGE = 1.25, 4.0
_FEW_DIMENSIONS = 4  # up to here, equal norms destroy much of the information
_SHOWN_UNLESS = {
    "norms": None,
    "spread": 0.0,
    "block_size": None,
    "layout": None,
    "pool": "random",
    "equal_batches": False,
}


@public()
class SphericalLoss(Loss):
    """A regularizer that pushes embeddings toward a spherical distribution, such as N(0, I).

        loss = weight · (2 d ζ̂ + 4 · penalty on the norms + spread · (d mean cos²ᵢⱼ − 1))

    For new work use `DivergenceLoss`, since this loss can fill the dimensions with a folded sheet.

    Beside a mean-squared invariance term, start with `norms="gaussian", spread=1` and a weight of
    2 · radius² / d². That is `2 / d` at the default radius, and `2 / d**2` for unit rows. In few
    dimensions Gaussian norms need about 16 rows in each call, and accumulating gradients does not
    replace those. The terms on pairs are unbiased, so the loss can dip below zero. It causes no
    host-device synchronization in a single process.

    Args:
        learnable: let the kernel's bandwidth climb toward the asymmetry while the encoder
            descends, within a factor of 4 with Gaussian norms and of 1.25 otherwise. Its gradient
            is reversed, so give `parameters()` to the usual optimizer.
        weight: the factor on the whole loss. If it is not given, it is 1 or what a state dict says.
        spread: the weight of the term that fills the dimensions evenly.
        block_size: compare only rows inside random blocks of this size, in time linear in n.
        norms: the distribution that the norms are held to.

            - "gaussian": that of N(0, radius² / d · I), so the norms can carry information.
            - "equal": all equal to `radius`, which puts the embeddings on a sphere's surface.
            - `None`: "equal", with a warning in up to 4 dimensions, where that does much harm.
        radius: the root mean square of the norms.

            - "auto": √d, or unit variance in each coordinate.
            - a number.
            - `None`: disables the penalty on the norms, for embeddings that are normalised.
        estimator: "analytic" or "paired", as for `zeta`.
        kernel: as for `zeta`. Its σ² is 0.2 × the geometric mean of ‖zᵢ‖².
        layout, pool: as for `as_rows`, except that every view is scored. Without a layout, all
            axes before `(n, d)` are views.
        distributed: `True` or a process group, to use the rows of all its ranks under
            `torch.distributed`. Every rank must then make every call.
        equal_batches: a promise that in each call all ranks have equally many rows. It saves the
            one synchronization that asking them causes.

    Attributes:
        last_zeta: ζ̂ from the latest call with two or more samples, without gradient. It is NaN if
            no call has had that many. Zero rows count as spherical, so they hide a collapse from
            it.

    Raises:
        ValueError: for an unknown option, or `norms="gaussian"` with `radius=None`.

    Examples:
        >>> views = torch.randn(2, 256, 32, requires_grad=True)
        >>> regularizer = ts.SphericalLoss(norms="gaussian", weight=2 / 32, spread=1)
        >>> loss = (views[0] - views[1]).square().mean() + regularizer(views)
        >>> loss.backward()

    See Also:
        `gaussian_test` tests the result, and `callbacks.LossWeightScheduler` warms the weight up.
    """

    __jit_unused_properties__ = ("multiplier", "weight")

    raw_multiplier: Tensor

    def __init__(
        self,
        *,
        learnable: bool = False,
        weight: float | None = None,
        spread: float = 0.0,
        block_size: int | None = None,
        norms: str | None = None,
        radius: float | Literal["auto"] | None = "auto",
        estimator: str = "analytic",
        kernel: KernelLike = "gaussian",
        layout: str | None = None,
        pool: str = "random",
        distributed: bool | dist.ProcessGroup = True,
        equal_batches: bool = False,
    ) -> None:
        super().__init__(radius, block_size, layout, pool, distributed, equal_batches)
        self.spread, self.norms, self.estimator, self.kernel = spread, norms, estimator, kernel
        if self.norms == "gaussian" and radius is None:
            raise ValueError(
                "radius=None disables the penalty on the norms, so norms='gaussian' would do "
                "nothing: drop one of them"
            )
        self._register_weight(weight)
        self._register("raw_multiplier", learnable=learnable)

    @property
    def multiplier(self) -> Tensor:
        """The factor on σ. It starts at 1."""
        return self._log_multiplier().exp()

    def _log_multiplier(self) -> Tensor:
        # Unlike a sigmoid's, a sine's argument comes to rest at the bound, and can leave it again.
        largest = _GAUSSIAN_RANGE if self.norms == "gaussian" else _EQUAL_RANGE
        return math.log(largest) * as_tensor(self.raw_multiplier).sin()

    def _objective(self, d: int, radius: float | None) -> SphericalObjective:
        if d <= _FEW_DIMENSIONS and self.norms is None and self.radius is not None:
            self._warn_once(
                "SphericalLoss holds all norms equal by default, which puts the embeddings on a "
                "sphere's surface. In so few dimensions that destroys much of their information: "
                "pass norms='gaussian', or norms='equal' if you want the sphere"
            )
        return SphericalObjective(
            radius,
            self.norms == "gaussian",
            self._parsed_kernel(),
            self.estimator,
            self.spread,
            self.block_size,
            self._random_order,
            log_multiplier=scale_gradient(self._log_multiplier(), -1),
        )

    def _initial(self) -> dict[str, float]:
        return super()._initial() | {"raw_multiplier": 0.0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_loss(state))

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in _SHOWN_UNLESS}
        chosen = [f", {k}={v!r}" for k, v in options.items() if v != _SHOWN_UNLESS[k]]
        return (
            f"learnable={isinstance(self.raw_multiplier, nn.Parameter)}, "
            f"weight={self._shown_weight():.3g}, radius={self.radius!r}, "
            f"estimator={self.estimator!r}, kernel={self.kernel!r}"
        ) + "".join(chosen)
