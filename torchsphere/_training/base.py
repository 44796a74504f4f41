"""What the loss and the regularizing layer share: their options, and the objective for a batch."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._core.base.checks import check_count, check_option, check_positive, warn
from .._core.base.distributed import Ranks, check_group
from .._core.base.limits import check_shape
from .._core.base.numerics import full_precision
from .._core.base.pickling import plain
from .._core.base.seeds import keys_from
from .._core.data.arrays import as_tensor
from .._core.data.layout import POOLS, Pooled, check_layout, likely_layouts, pool_positions
from .._core.gradient.estimators import ESTIMATORS
from .._core.kernel.kernels import KernelLike, parse_kernel
from .batch import Batch
from .spherical_objective import Objective

_LONELY_CALLS = 8  # in a row, which no short last batch explains
_MOST_VIEWS = 12  # multi-crop training goes up to about this


class Regularizer(nn.Module):
    """A module that pushes toward symmetry, with a weight that a scheduler can set."""

    _warned: tuple[str, ...] = ()
    _lonely = 0
    norms: str | None = None
    _scheduled_to: float | None = None

    def __init__(
        self,
        spread: float,
        block_size: int | None,
        radius: float | Literal["auto"] | None,
        estimator: str,
        kernel: KernelLike,
        layout: str | None,
        pool: str,
        distributed: bool | dist.ProcessGroup,
        equal_batches: bool,
    ) -> None:
        super().__init__()
        if isinstance(radius, str):
            check_option("radius", radius, ("auto",), "a positive number, or None")
        elif radius is not None:
            radius = check_positive("radius", radius)
        self.radius, self.kernel, self._kernel = plain(radius), plain(kernel), parse_kernel(kernel)
        self.spread = check_positive("spread", spread, zero=True)
        self.block_size = None if block_size is None else check_count("block_size", block_size, 2)
        self.estimator = check_option("estimator", estimator, ESTIMATORS)
        self.layout = None if layout is None else check_layout(layout)
        self.pool = check_option("pool", pool, POOLS)
        self.distributed, self.equal_batches = check_group(distributed), bool(equal_batches)
        self.last_zeta: Tensor | None = None

    def _own_weight(self) -> float:
        """The weight apart from any schedule."""
        raise NotImplementedError

    def _set_own_weight(self, weight: float) -> None:
        raise NotImplementedError

    def _schedule(self, weight: float | None) -> None:
        """Put a weight in force, or the module's own again."""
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

    def _evaluate(self, z: Tensor, mask: Tensor | None, log_multiplier: Tensor) -> Tensor:
        """The loss at weight 1. It sets `last_zeta`."""
        with full_precision(z.device):
            z, real = self._rows(as_tensor(z, "z"), mask)
            self._notice_width(z.shape[-1])
            radius = math.sqrt(z.shape[-1]) if self.radius == "auto" else self.radius
            objective = Objective(
                radius,
                self.norms == "gaussian",
                self._kernel,
                self.estimator,
                self.spread,
                self.block_size,
                self._random_order,
            )
            ranks = Ranks.if_running(self.distributed, z)
            if real is None and self.layout is not None and ranks.size > 1:
                real = z.new_ones(z.shape[:2])  # another rank may have a mask
            batch = Batch.of(z, real, ranks, self.equal_batches)
            self._notice_single_samples(batch.z.shape[1])
            loss, zeta, has_pair = objective.evaluate(batch, log_multiplier.to(z.dtype))
            self._update_last_zeta(zeta, has_pair, loss)
        return loss

    def _update_last_zeta(self, zeta: Tensor | None, has_pair: Tensor | None, loss: Tensor) -> None:
        """A call without a pair keeps the previous value, since NaN would end a watched run."""
        if zeta is not None and has_pair is None:
            self.last_zeta = zeta
            return
        previous = self.last_zeta
        if previous is None or previous.device != loss.device:
            previous = torch.full_like(loss.detach(), torch.nan)
        if zeta is not None and has_pair is not None:
            previous = zeta.where(has_pair, previous)
        self.last_zeta = previous

    def _notice_width(self, d: int) -> None:
        """Called with the number of features, which only the layout tells."""

    def _notice_single_samples(self, n: int) -> None:
        if torch.compiler.is_compiling() or not (n < 2 or self._lonely):
            return
        self._lonely = self._lonely + 1 if n < 2 else 0
        if self._lonely >= _LONELY_CALLS:
            self._warn_once(
                "call after call has one sample, so there is no pair to compare. Use a larger "
                "batch, or for packed sequences pass the tokens as rows (n, d)"
            )

    def _rows(self, z: Tensor, mask: Tensor | None) -> Pooled:
        if self.layout is not None:
            pooled = pool_positions(z, self.layout, mask, self.pool, self._random_keys)
            check_shape(pooled.rows.shape, 0, "z")
            return pooled
        if mask is not None:
            raise ValueError(f"a mask needs a layout, as in {type(self).__name__}(layout='ntd')")
        check_shape(z.shape, 0, "z")
        *leading, n, d = z.shape
        views = math.prod(leading)
        if z.ndim > 3 or views > _MOST_VIEWS or views > max(n, 4):
            self._warn_once(
                "the loss takes all axes before the last two for views, which is unlikely for this "
                f"shape. Name the axes: {type(self).__name__} with {likely_layouts(z.shape)}"
            )
        return Pooled(z.reshape(views, n, d), None)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name != "_kernel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._kernel = parse_kernel(self.kernel)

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
