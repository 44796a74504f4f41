"""The regularizer as a layer, whose strength means the same in every model."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base.checks import check_positive
from .._base.pickling import public
from .._base.seeds import hashed_keys
from .._compat.exporting import is_exporting
from .._compat.regularizers import upgraded_layer
from .._kernels.kernels import KernelLike
from .._models.attachment import Attachment
from .._models.outputs import Field
from .base import Regularizer
from .device_copies import DeviceCopies
from .share import with_share
from .spherical_objective import SphericalObjective

DEFAULT_STRENGTH = float("0.1")  # an object of its own, to tell it from one that the user chose


@public()
class SphericalRegularization(Regularizer):
    """A layer that returns its input, and adds a push toward symmetry to the input's gradient.

        g  →  g + strength · ‖g‖ · h / ‖h‖

    g is the gradient that arrives, and h that of `SphericalLoss`. Whatever scales the task's
    gradient scales the push too, so one setting suits any width, loss, accumulation or
    `GradScaler`. Use it beside a task's loss. For self-supervision, use `DivergenceLoss`.

    It does nothing in eval mode or without gradients, adds no key to a state dict, and takes no
    random numbers from the global generator.

    Args:
        strength: the norm of the gradient that is added, over that of the one that arrives.
        layout, pool, spread, block_size, kernel, distributed, equal_batches: as for
            `SphericalLoss`. Each rank measures the norms of the gradients on its own rows.
        radius: the norm to hold every row to. By default the scale is left to the task.

    Attributes:
        last_zeta: ζ̂ from the latest training call with two or more samples, without gradient.

    Raises:
        ValueError: for an unknown option, or a negative strength.

    Examples:
        >>> layer = ts.SphericalRegularization(0.1)
        >>> z, g = torch.rand(64, 8, requires_grad=True), torch.randn(64, 8)
        >>> layer(z).backward(g)
        >>> round(float((z.grad - g).norm() / g.norm()), 3)
        0.1
    """

    __jit_unused_properties__ = ("strength",)

    norms = None

    def __init__(
        self,
        strength: float = DEFAULT_STRENGTH,
        *,
        layout: str | None = None,
        pool: str = "random",
        spread: float = 1.0,
        radius: float | Literal["auto"] | None = None,
        block_size: int | None = None,
        kernel: KernelLike = "gaussian",
        distributed: bool | dist.ProcessGroup = True,
        equal_batches: bool = False,
    ) -> None:
        super().__init__(radius, block_size, layout, pool, distributed, equal_batches)
        self.spread, self.estimator, self.kernel = spread, "analytic", kernel
        # On the host, where no cast reaches it. The step reads its copy on the device.
        self._strength = torch.zeros((), dtype=torch.float64, device="cpu")
        self._scalars = DeviceCopies(0.0, _first_count())
        self.strength = strength

    @property
    def strength(self) -> float:
        """The share in force, which is the layer's own times any scheduler's factor.

        Assigning to it sets the layer's own.
        """
        return float(self._weight_in_force())

    @strength.setter
    def strength(self, value: float) -> None:
        self._strength.fill_(check_positive("strength", value, zero=True))
        self._explicit = value is not DEFAULT_STRENGTH
        self._set_factor(None)

    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Pass the embeddings on.

        Args:
            z: embeddings `(n, d)`, `(views, n, d)`, or in the layout.
            mask: as for `as_rows`.

        Returns:
            The values of `z`.
        """
        if self.training and torch.is_grad_enabled():
            return self._pushed(z, mask)
        return z

    def attach(
        self,
        model: nn.Module,
        module: str,
        *,
        field: Field = None,
        mask: str | Callable[..., Tensor | None] | None = None,
    ) -> Attachment:
        """Act on the output of a module in a model that you did not write.

        The layer follows that module's train and eval modes, and leaves the state dict as it was.
        Attaching makes `torch.compile` check for hooks, which changes one of its settings.

        Args:
            model: the model that the training step calls.
            module: a name as `named_modules` gives it, or "" for the model.
            field: as for `collect`.
            mask: the keyword of the model's call that marks the real positions, such as
                "attention_mask", or a function of its keywords.

        Returns:
            A handle, whose `remove()` takes the layer off again.

        Raises:
            ValueError: if there is no such module, or a mask comes without a layout.

        Warns:
            SymmetryWarning: in training, with the reason, if the layer has added nothing in the
                first 16 backward passes.
        """
        if mask is not None and self.layout is None:
            raise ValueError("a mask needs a layout, as in SphericalRegularization(layout='ntd')")
        return Attachment(self, model, module, field, mask)

    @torch.jit.unused
    def _pushed(self, z: Tensor, mask: Tensor | None) -> Tensor:
        if isinstance(z, Tensor) and not z.requires_grad:
            self._warn_once(
                "the input of SphericalRegularization needs no gradient, so the layer does "
                "nothing: put it after a module that is trained"
            )
            return z

        share = self._scalars.on(self._checked(z).device).share.clone()
        return with_share(z, lambda z: self._evaluate(z, mask), share)

    def _objective(self, d: int, radius: float | None) -> SphericalObjective:
        return SphericalObjective(
            radius,
            False,
            self._parsed_kernel(),
            self.estimator,
            self.spread,
            self.block_size,
            self._random_order,
        )

    def _random_keys(self, shape: Sequence[int], device: torch.device) -> Tensor:
        """Never from the global generator, or the dropout that follows would shift.

        A reentrant checkpoint runs first without gradients, when the layer draws nothing, and must
        then meet the same dropout masks again. An exported program may not advance the counter.
        """
        counter = self._scalars.on(device).counter
        return hashed_keys(counter.clone() if is_exporting() else counter, shape, device)

    def _random_order(self, n: int, device: torch.device) -> Tensor:
        return self._random_keys((n,), device).argsort()

    def _set_factor(self, factor: float | None) -> None:
        super()._set_factor(factor)
        self._scalars.set_share(float(self._weight_in_force()))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Be ready on the new device before a first call, which may be compiled or captured."""
        self._scalars.on(fn(torch.empty(0, dtype=torch.float32, device="cpu")).device)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["_draws"] = torch.tensor(state.pop("_scalars").count(), device="cpu")
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(upgraded_layer(state))
        scalars = DeviceCopies(0.0, int(state.pop("_draws", _first_count())))
        # `map_location` moves all tensors of a pickle.
        super().__setstate__(state | {"_strength": state["_strength"].cpu(), "_scalars": scalars})

    def _own_weight(self) -> Tensor:
        return self._strength

    def extra_repr(self) -> str:
        layout = "" if self.layout is None else f", layout={self.layout!r}, pool={self.pool!r}"
        return (
            f"strength={self.strength:.3g}, spread={self.spread:g}, radius={self.radius!r}{layout}"
        )


def _first_count() -> int:
    """It starts from the global seed, so that `torch.manual_seed` repeats a run."""
    return torch.initial_seed() * 1_000_003 % 2**32
