"""What the two modules share: a few scalars of state that survive how real models are built."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._compat.pytorch import own_tensors
from .._compat.transformers import INITIALISED


class ScalarModule(nn.Module):
    """A module whose whole state is scalars with known starting values."""

    _assigned: tuple[str, ...] = ()  # those that replaced a meta tensor, perhaps with no value

    def _initial(self) -> dict[str, float]:
        """Each scalar's name and starting value."""
        raise NotImplementedError

    def _scalars(self) -> dict[str, Tensor]:
        """Those that this module holds itself. A parametrization takes one over."""
        held = own_tensors(self)
        return {name: value for name in self._initial() if (value := held.get(name)) is not None}

    def _register(self, name: str, *, learnable: bool) -> None:
        value = torch.tensor(self._initial()[name])
        if learnable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def reset_parameters(self) -> None:
        """Return to the state as constructed. FSDP calls this on modules from the meta device."""
        for name, scalar in self._scalars().items():
            scalar.data.fill_(self._initial()[name])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to_empty` would leave whatever was in memory, so the values are carried over."""
        before = {name: scalar.detach() for name, scalar in self._scalars().items()}
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        for name, old in before.items():
            new = self._scalars()[name].data
            if old.is_meta:
                new.fill_(self._initial()[name])
            elif not new.is_meta and new.data_ptr() != old.data_ptr():
                new.copy_(old)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Weights from before this module was added to a model leave it as it is."""
        lacking = not any(key.startswith(prefix) for key in state_dict)
        for name, current in self._scalars().items():
            value = state_dict.get(prefix + name)
            # FSDP's broadcast passes a module's own meta tensors for what the weights lack.
            if lacking or getattr(value, "is_meta", False):
                initial = torch.full_like(current, self._initial()[name], device="cpu")
                state_dict[prefix + name] = initial if current.is_meta else current.detach()
            elif isinstance(value, Tensor) and value.numel() == 1:
                self._on_load(name, value, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._assigned = ()

    def __setattr__(self, name: str, value: Any) -> None:
        """`from_pretrained` assigns what it loads, and raw memory for what a checkpoint lacks.

        It marks the former, and when it is done, the module.
        """
        held = {key: x for key, x in own_tensors(self).items() if x is not None}
        if name in held and held[name].is_meta:
            self._assigned += (name,)
        if name == INITIALISED:
            for scalar in self._assigned:
                if getattr(held[scalar], INITIALISED, False):
                    self._on_load(scalar, held[scalar], "")
                else:
                    held[scalar].data.fill_(self._initial()[scalar])
            self._assigned = ()
        super().__setattr__(name, value)

    def _on_load(self, name: str, value: Tensor, prefix: str) -> None:
        """Called for each scalar that is about to come from a checkpoint."""
