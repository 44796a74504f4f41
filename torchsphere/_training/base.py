"""What all regularizers share: their options, and the way from a model's output to a loss.

A `Preparation` makes a batch of the output, and an `Objective` turns that into named terms.
Subclasses deliver their sum, as a loss or as a share of the gradient.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self, cast

import torch
from torch import Tensor, nn

from .._base.checks import check_count, check_option, check_positive
from .._base.distributed import RanksLike, check_ranks
from .._base.limits import check_block
from .._base.pickling import plain
from .._base.precision import full_precision
from .._base.seeds import keys_from
from .._base.warning import warn
from .._data.layout import POOLS, check_layout, likely_layouts
from .._gradient.estimators import ESTIMATORS
from .._kernels.kernels import Kernel, parse_kernel
from .norms import NORMS
from .objective import Objective
from .preparation import Preparation, unlikely_views
from .readings import SHOWN, Readings, shown
from .weight import Weighted

_LONELY_CALLS = 8  # in a row, which no short last batch explains


def _check_radius(radius: Any) -> float | str | None:
    if isinstance(radius, str):
        return check_option("radius", radius, ("auto",), "a positive number, or None")
    return None if radius is None else check_positive("radius", radius)


# An option is checked whenever it is assigned, and takes effect at the next call.
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "block_size": lambda x: None if x is None else check_count("block_size", x, 2),
    "distributed": check_ranks,
    "equal_batches": bool,
    "estimator": lambda x: check_option("estimator", x, ESTIMATORS),
    "kernel": plain,
    "layout": lambda x: None if x is None else check_layout(x),
    "norms": lambda x: None if x is None else check_option("norms", x, NORMS, "None"),
    "pool": lambda x: check_option("pool", x, POOLS),
    "radius": _check_radius,
    "spread": functools.partial(check_positive, "spread", zero=True),
}


class Regularizer(Weighted):
    """A module that pushes toward symmetry."""

    _READINGS: ClassVar[tuple[str, ...]] = ("zeta",)

    _warned: tuple[str, ...] = ()
    _lonely = 0
    _explicit = False  # whether the user has chosen the weight
    # For a scheduler, which clears it. It is NaN if a mask has left no pair.
    _fresh_zeta = shown("_fresh_zeta")
    last_zeta = shown("last_zeta")

    def __init__(
        self,
        radius: float | Literal["auto"] | None,
        block_size: int | None,
        layout: str | None,
        pool: str,
        distributed: RanksLike,
        equal_batches: bool,
    ) -> None:
        super().__init__()
        self.radius: Any = _check_radius(radius)  # a parameter may be assigned later
        self.block_size, self.layout, self.pool = block_size, layout, pool
        self.distributed, self.equal_batches = distributed, equal_batches
        self._readings = Readings(self._READINGS, {})
        self.last_zeta = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "kernel":
            self._take_kernel(value)
        if name == "last_zeta":  # which a subclass may set too
            self._fresh_zeta = value
        learned = name == "radius" and isinstance(value, Tensor) and value.requires_grad
        super().__setattr__(
            name, _CHECKS[name](value) if name in _CHECKS and not learned else value
        )

    def _take_kernel(self, kernel: Any) -> None:
        vars(self)["_kernel"] = parse_kernel(kernel)

    @torch.jit.unused
    def _parsed_kernel(self) -> Kernel:
        """It is no annotated attribute, because TorchScript would try to compile its class."""
        return cast(Kernel, vars(self)["_kernel"])

    def _objective(self, d: int, radius: float | None) -> Objective:
        raise NotImplementedError

    def _random_keys(self, shape: Sequence[int], device: torch.device) -> Tensor:
        """What picks the positions. By default it is the global generator."""
        return keys_from(None)(shape, device)

    def _random_order(self, n: int, device: torch.device) -> Tensor:
        """What deals the rows into blocks."""
        return torch.randperm(n, device=device)

    @staticmethod
    def _checked(z: object) -> Tensor:
        if not isinstance(z, Tensor):
            raise TypeError(
                f"z must be a tensor, got {type(z).__name__}: join views with torch.stack"
            )
        return z

    def _evaluate(self, z: Tensor, mask: Tensor | None) -> Tensor:
        """The loss at weight 1. It sets the readings."""
        if mask is not None and self.layout is None:
            raise ValueError(f"a mask needs a layout, as in {type(self).__name__}(layout='ntd')")
        options = (self.layout, self.pool, self.distributed, self.equal_batches)
        with full_precision(z.device):
            batch = Preparation(*options, self._random_keys).batch(z, mask)
            _, n, d = batch.z.shape
            check_block(min(n, self.block_size or n), d, "pass block_size=256")
            self._notice_shape(z.shape, n)
            radius = math.sqrt(d) if self.radius == "auto" else self.radius
            self._notice_scale(batch.z, radius)
            evaluation = self._objective(d, radius).evaluate(batch)
            # Reading the earlier one without need would make compiled code compile again.
            fresh = evaluation.readings["zeta"] if evaluation.readings else self._fresh_zeta
            for name, value in self._readings.after(evaluation, batch.z).items():
                setattr(self, f"last_{name}", value)
            self._fresh_zeta = fresh
            return evaluation.loss()

    def _notice_scale(self, z: Tensor, radius: float | None) -> None:
        """Warn of rows whose scale does not suit the objective."""

    def _notice_shape(self, shape: torch.Size, n: int) -> None:
        if self.layout is None and unlikely_views(shape):
            self._warn_once(
                "the loss takes all axes before the last two for views, which is unlikely for this "
                f"shape. Name the axes: {type(self).__name__} with {likely_layouts(shape)}"
            )
        if torch.compiler.is_compiling() or not (n < 2 or self._lonely):
            return
        self._lonely = self._lonely + 1 if n < 2 else 0
        if self._lonely >= _LONELY_CALLS:
            self._warn_once(
                "call after call has one sample, so there is no pair to compare. Use a larger "
                "batch, or for packed sequences pass the tokens as rows (n, d)"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, value in self._shown().items():  # those from a graph are in what is moved
            setattr(self, f"_held_{name}", value)
        self._readings.follow(fn)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if isinstance(self.radius, nn.Parameter):  # a state from before that was assigned
            state_dict.setdefault(prefix + "radius", self.radius.detach())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SHOWN if f"_held_{name}" in vars(self)}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | self._shown()  # type: ignore[no-untyped-call]
        derived = ("_kernel", "_readings", "_fresh_zeta", *(f"_held_{name}" for name in SHOWN))
        return {k: v for k, v in state.items() if k not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        factor = state.pop("_factor", None)
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._set_factor(None if factor is None else float(factor))
        known = {name: state.get(f"last_{name}") for name in self._READINGS}
        self._readings = Readings(self._READINGS, known)
        for name in SHOWN:
            if hasattr(type(self), name):
                setattr(self, name, vars(self).pop(name, None))
        self._fresh_zeta = None
        if "kernel" in state:
            self.kernel = state["kernel"]

    def _warn_once(self, message: str) -> None:
        if torch.compiler.is_compiling():
            _warn_while_tracing(message)
        elif message not in self._warned:
            self._warned += (message,)
            warn(message)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _warn_while_tracing(message: str) -> None:
    """Runs once for each graph, and does not break it."""
    warn(message)
