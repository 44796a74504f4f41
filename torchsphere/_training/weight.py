"""A regularizer owns its weight, and a scheduler writes only a factor beside it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.numerics import accumulation_dtype, widen


class Weighted(nn.Module):
    """The weight in force is the module's own times the factor, if there is one.

    The factor is no buffer, so checkpoints and weight averaging never see it. Setting or loading
    the weight drops it, and a scheduler that is at work writes it again before the next batch.
    """

    _factor: Tensor | None = None

    def _own_weight(self) -> Tensor:
        raise NotImplementedError

    def _weight_in_force(self) -> Tensor:
        """A new tensor, so that a graph stays valid when a scheduler or DDP writes to its parts."""
        own = self._own_weight()
        return own.clone() if self._factor is None else (widen(own) * self._factor).to(own.dtype)

    def _set_factor(self, factor: float | None) -> None:
        device = self._own_weight().device
        if factor is None or device.type == "meta":
            self._factor = None
        elif self._factor is None:
            self._factor = torch.full((), factor, dtype=accumulation_dtype(device), device=device)
        else:  # in place, so that compiled code need not be traced again
            self._factor.fill_(factor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if self._factor is not None and self._factor.device != self._own_weight().device:
            factor, self._factor = float(self._factor), None
            self._set_factor(factor)
        return self


class WeightInForce(Tensor):
    """What `loss.weight` is under a schedule: the product to read, and the weight to change.

    So `loss.weight.fill_(0.5)` is never lost on a temporary tensor.
    """

    _owner: Weighted
    _product: Tensor

    @staticmethod
    def of(owner: Weighted) -> Tensor:
        product = owner._weight_in_force()
        # A tensor of another subclass cannot be wrapped. Every operator gets `_product` anyway.
        shell = product if type(product) is Tensor else torch.empty((), device="cpu")
        shown = shell.as_subclass(WeightInForce)
        shown._owner, shown._product = owner, product
        return shown

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, first = getattr(function, "__name__", ""), next(iter(args), None)
        if isinstance(first, cls):
            if function == Tensor.data.__get__:  # type: ignore[attr-defined]
                return first
            if (name.endswith("_") and not name.endswith("__")) or name in _IN_PLACE:
                first._owner._set_factor(None)
                return function(first._owner._own_weight(), *args[1:], **kwargs or {})
        return function(*_plain(args), **{k: _plain(v) for k, v in (kwargs or {}).items()})


_IN_PLACE = ("__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__", "__setitem__")


def _plain(x: Any) -> Any:
    if type(x) in (list, tuple):
        return type(x)(map(_plain, x))
    return x._product if isinstance(x, WeightInForce) else x
