"""A regularizer as a term of the loss, with its weight in the state dict."""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from .._base.checks import check_positive
from .._base.warning import warn
from .._compat.pytorch import TRACING_TAKES_OBJECTS, own_tensors
from .._models.scalar_module import ScalarModule
from .base import Regularizer
from .weight import WeightInForce


class Loss(ScalarModule, Regularizer):
    """The buffer `weight` times the objective's terms."""

    __jit_unused_properties__: tuple[str, ...] = ("weight",)

    def _register_weight(self, weight: float | None) -> None:
        """`None` is 1 until a state dict says otherwise, and then gives no warning."""
        self._initial_weight = (
            1.0 if weight is None else check_positive("weight", weight, zero=True)
        )
        self._explicit = weight is not None
        self._register("weight", learnable=False)

    @property
    def weight(self) -> Tensor:
        """The weight in force, which is the loss's own times any scheduler's factor.

        Assigning to it, or changing it in place, sets the loss's own.
        """
        if self._factor is None:
            return self._own_weight()
        return self._weight_in_force() if torch.compiler.is_compiling() else WeightInForce.of(self)

    @torch.jit.unused
    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compute the loss, as a mean over the views.

        Args:
            z: embeddings `(n, d)`, `(views, n, d)`, or in the layout.
            mask: as for `as_rows`. Samples that are all padding do not count.

        Returns:
            A scalar, in float32 or float64.
        """
        loss = self._evaluate(self._checked(z), mask)
        if TRACING_TAKES_OBJECTS or not torch.compiler.is_compiling():
            _undo_rounding(self)
        # A subclass may have its own `weight`. A parametrization hides ours, with the factor.
        weight = self._weight_in_force() if is_parametrized(self, "weight") else self.weight
        return (weight.to(loss.dtype, copy=True) if isinstance(weight, Tensor) else weight) * loss

    def _own_weight(self) -> Tensor:
        parametrized = is_parametrized(self, "weight")
        return self.weight if parametrized else cast(Tensor, self.__getattr__("weight"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast to half precision passes the weight over, since it rounds a small one to zero."""
        if (weight := _buffered_weight(self)) is None or weight.is_meta:
            return super()._apply(fn, recurse)
        exact = weight.detach()
        super()._apply(fn, recurse)
        if (moved := self._own_weight()).dtype.itemsize < 4:
            moved.data = exact.to(moved.device, torch.float32)
        return self

    def _initial(self) -> dict[str, float]:
        return {"weight": self._initial_weight}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            self._set_factor(None)
            if not isinstance(value, Tensor):
                self._initial_weight, self._explicit = check_positive(name, value, zero=True), True
                self._own_weight().data.fill_(self._initial_weight)
                return
            value = value.clone() if isinstance(value, WeightInForce) else value
        super().__setattr__(name, value)

    def reset_parameters(self) -> None:
        """Return to the state as constructed. FSDP calls this on modules from the meta device."""
        self._set_factor(None)
        super().reset_parameters()

    def _on_load(self, name: str, value: Tensor, prefix: str) -> None:
        self._set_factor(None)
        if name != "weight" or value == torch.full_like(value, self._initial_weight):
            return
        if self._explicit and not math.isclose(float(value), self._initial_weight, rel_tol=1e-6):
            warn(
                f"the loaded weight {float(value):g} replaces weight={self._initial_weight:g}. To "
                f"keep the latter, assign it after loading, or set the checkpoint's "
                f"{prefix + name!r} to it"
            )
        self._initial_weight = float(value)

    def _shown_weight(self) -> float:
        weight = self.weight  # which a subclass may give as a number
        if not isinstance(weight, Tensor):
            return weight
        return self._initial_weight if weight.is_meta else weight.item()


def _buffered_weight(loss: Loss) -> Tensor | None:
    """`None` if the user has made it a parameter, or has parametrized it."""
    weight = own_tensors(loss).get("weight")
    return None if weight is None or isinstance(weight, nn.Parameter) else weight


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _undo_rounding(loss: Loss) -> None:
    """FSDP's mixed precision casts the buffer behind the module's back. Put the weight back."""
    weight = _buffered_weight(loss)
    if weight is not None and weight.dtype.itemsize < 4 and type(weight) is Tensor:
        with torch.inference_mode(False):
            exact = torch.full_like(weight, loss._initial_weight, dtype=torch.float32)
            weight.data = exact.where(weight == exact.to(weight.dtype), weight.float())
