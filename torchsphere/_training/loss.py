"""The regularizer as a term of the loss."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._core.base.checks import check_option, check_positive, warn
from .._core.base.pickling import public
from .._core.data.arrays import as_tensor
from .._core.kernel.kernels import KernelLike
from .._models.scalar_module import ScalarModule
from .base import Regularizer
from .batch import scale_gradient
from .norms import NORMS

# The largest factor by which a learnable σ can move. With equal norms it is the released one.
_EQUAL_RANGE, _GAUSSIAN_RANGE = 1.25, 4.0
_FEW_DIMENSIONS = 4  # up to here, equal norms lost over half of the latents' variance
_ADDED = {
    "norms": None,
    "spread": 0.0,
    "block_size": None,
    "layout": None,
    "pool": "random",
    "equal_batches": False,
}


@public()
class SphericalLoss(ScalarModule, Regularizer):
    """A regularizer that pushes embeddings toward a spherical distribution, such as N(0, I).

        loss = weight · (2 d ζ̂ + 4 · penalty on the norms + spread · (d mean cos²ᵢⱼ − 1))

    For self-supervision, add it to a mean-squared invariance term, and start with
    `norms="gaussian", weight=2 / d, spread=1`. Beside a task's loss, use
    `SphericalRegularization`: no weight suits every model there. The terms on pairs are unbiased,
    so the loss can dip below zero. It causes no host-device synchronization in a single process.

    Args:
        learnable: let the kernel's bandwidth climb toward the asymmetry while the encoder
            descends, within a factor of 4 with Gaussian norms and of 1.25 otherwise. Its gradient
            is reversed, so give `parameters()` to the usual optimizer. It gained nothing in our
            benchmark.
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
            no call has had that many.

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
        super().__init__(
            spread, block_size, radius, estimator, kernel, layout, pool, distributed, equal_batches
        )
        self.norms = None if norms is None else check_option("norms", norms, NORMS, "None")
        if self.norms == "gaussian" and radius is None:
            raise ValueError(
                "radius=None disables the penalty on the norms, so norms='gaussian' would do "
                "nothing: drop one of them"
            )
        self._configured = 1.0 if weight is None else check_positive("weight", weight, zero=True)
        self._explicit = weight is not None
        # A schedule leaves the buffer alone, so checkpoints and weight averaging never see it.
        self._scheduled_weight: Tensor | None = None
        self._register("weight", learnable=False)
        self._register("raw_multiplier", learnable=learnable)

    @property
    def weight(self) -> Tensor:
        """The weight in force: a scheduler's if there is one, and else the buffer."""
        if self._scheduled_weight is not None:
            return self._scheduled_weight
        return cast(Tensor, self.__getattr__("weight"))

    @property
    def multiplier(self) -> Tensor:
        """The factor on σ. It starts at 1."""
        return self._log_multiplier().exp()

    @torch.jit.unused
    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compute the loss, as a mean over the views.

        Args:
            z: embeddings `(n, d)`, `(views, n, d)`, or in the layout.
            mask: as for `as_rows`. Samples that are all padding do not count.

        Returns:
            A scalar, in float32 or float64.
        """
        loss = self._evaluate(self._checked(z), mask, scale_gradient(self._log_multiplier(), -1))
        # The copy keeps the graph valid when a scheduler or DDP writes to the buffer.
        return self.weight.to(loss.dtype, copy=True) * loss

    def _log_multiplier(self) -> Tensor:
        # Unlike a sigmoid's, a sine's argument comes to rest at the bound, and can leave it again.
        largest = _GAUSSIAN_RANGE if self.norms == "gaussian" else _EQUAL_RANGE
        return math.log(largest) * as_tensor(self.raw_multiplier).sin()

    def _notice_width(self, d: int) -> None:
        if d <= _FEW_DIMENSIONS and self.norms is None and self.radius is not None:
            self._warn_once(
                "SphericalLoss holds all norms equal by default, which puts the embeddings on a "
                "sphere's surface. In so few dimensions that destroys much of their information: "
                "pass norms='gaussian', or norms='equal' if you want the sphere"
            )

    def _initial(self) -> dict[str, float]:
        return {"weight": self._configured, "raw_multiplier": 0.0}

    def _own_weight(self) -> float:
        self._adopt_edit()
        return float(self._scalars().get("weight", self.weight))

    def _schedule(self, weight: float | None) -> None:
        if weight is None:
            self._scheduled_weight = None
        elif self._scheduled_weight is None:
            self._scheduled_weight = torch.full_like(as_tensor(self.weight), weight)
        else:  # in place, so that compiled code need not be traced again
            self._scheduled_weight.fill_(weight)
        self._scheduled_to = weight

    def _set_own_weight(self, weight: float) -> None:
        self._schedule(None)
        self.weight.fill_(weight)
        self._configured = weight

    def _adopt_edit(self) -> None:
        """A weight that was set by hand over a scheduler's becomes the loss's own."""
        shown, written = self._scheduled_weight, self._scheduled_to
        if shown is not None and written is not None and shown != shown.new_full((), written):
            self._set_own_weight(float(shown))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            self._schedule(None)
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._adopt_edit()
        scheduled = self._scheduled_to
        self._schedule(None)
        super()._apply(fn, recurse)
        self._schedule(None if self.weight.is_meta else scheduled)
        return self

    def reset_parameters(self) -> None:
        """Return to the state as constructed. FSDP calls this on modules from the meta device."""
        self._schedule(None)
        super().reset_parameters()

    def _save_to_state_dict(self, *args: Any) -> None:
        self._adopt_edit()
        super()._save_to_state_dict(*args)

    def _on_load(self, name: str, value: Tensor, prefix: str) -> None:
        self._schedule(None)
        if name != "weight" or value == torch.full_like(value, self._configured):
            return
        if self._explicit and not math.isclose(float(value), self._configured, rel_tol=1e-6):
            warn(
                f"the loaded weight {float(value):g} replaces weight={self._configured:g}. To "
                f"keep the latter, set the checkpoint's {prefix + name!r} to it"
            )
        self._configured = float(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        scheduled = state.pop("weight", None)  # where format 3 kept a scheduler's value
        # A loss from before `norms` keeps what it was trained with, and gets no warning.
        added = {"norms": "equal", "_scheduled_weight": scheduled}
        super().__setstate__(_ADDED | added | state)
        if self._scheduled_weight is None:
            self._scheduled_to = None
        if "_configured" not in state:  # format 1
            self._configured = 1.0 if self.weight.is_meta else float(self.weight)
            self._explicit = False
        if vars(self).pop("_scheduled", False):  # format 2 kept a scheduler's value in the buffer
            in_force = float(self.weight)
            self._set_own_weight(self._configured)
            self._schedule(in_force)

    def extra_repr(self) -> str:
        weight = self._configured if self.weight.is_meta else self.weight.item()
        chosen = [f", {k}={getattr(self, k)!r}" for k, v in _ADDED.items() if getattr(self, k) != v]
        return (
            f"learnable={isinstance(self.raw_multiplier, nn.Parameter)}, weight={weight:.3g}, "
            f"radius={self.radius!r}, estimator={self.estimator!r}, kernel={self.kernel!r}"
        ) + "".join(chosen)
