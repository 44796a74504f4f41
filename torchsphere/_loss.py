"""The regularizer."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ._core.base.checks import check_option, check_positive
from ._core.base.distributed import Ranks, is_distributed
from ._core.base.limits import check_shape
from ._core.base.numerics import full_precision
from ._core.base.pickling import public
from ._core.data.arrays import as_tensor
from ._core.gradient.estimators import ESTIMATORS
from ._core.gradient.objective import global_batch, loss_terms, scale_gradient
from ._core.kernel.kernels import KernelLike, parse_kernel

_ZETA_WEIGHT = 2.0
_ANCHOR_WEIGHT = 4.0
_LOG_RANGE = math.log(1.25)


@public()
class SphericalLoss(nn.Module):
    """Push embeddings toward a spherical law whose rows have a given length.

        loss = weight · (2 d ζ̂ + 4 mean log²(‖zᵢ‖² / radius²))

    with σ² = 0.2 × the geometric mean of ‖zᵢ‖². Use it at weight 1 beside a mean-squared
    invariance term. ζ̂ is unbiased, so the loss can dip below zero.

    Args:
        learnable: let σ climb toward the asymmetry, within a factor of 1.25, while the encoder
            descends. Its gradient is reversed, so give `parameters()` to the usual optimizer.
        weight: the factor on the whole loss, kept in the buffer `weight`.
        radius: the length that rows are held to. "auto" is √d, or unit variance in each
            coordinate. `None` turns the anchor off, for embeddings that are already normalised.
        estimator: "analytic" or "paired", as for `zeta`.
        kernel: as for `zeta`.
        distributed: under `torch.distributed`, use the rows of all ranks. Every rank must then
            make every call.

    Attributes:
        last_zeta: ζ̂ from the latest call, without gradient.

    Example:
        >>> views = torch.randn(2, 256, 32, requires_grad=True)
        >>> loss = (views[0] - views[1]).square().mean() + SphericalLoss()(views)
        >>> loss.backward()
    """

    weight: Tensor
    raw_multiplier: Tensor

    def __init__(
        self,
        *,
        learnable: bool = False,
        weight: float = 1.0,
        radius: float | Literal["auto"] | None = "auto",
        estimator: str = "analytic",
        kernel: KernelLike = "gaussian",
        distributed: bool = True,
    ) -> None:
        super().__init__()
        if isinstance(radius, str):
            check_option("radius", radius, ("auto",), "a positive number, or None")
        elif radius is not None:
            radius = check_positive("radius", radius)
        self.radius, self.kernel, self.distributed = radius, kernel, distributed
        self.estimator = check_option("estimator", estimator, ESTIMATORS)
        self.last_zeta: Tensor | None = None
        self._kernel = parse_kernel(kernel)
        self.register_buffer("weight", torch.tensor(check_positive("weight", weight, zero=True)))
        if learnable:
            self.raw_multiplier = nn.Parameter(torch.zeros(()))
        else:
            self.register_buffer("raw_multiplier", torch.zeros(()))

    @property
    def multiplier(self) -> Tensor:
        """The factor on σ. It starts at 1."""
        return self._log_multiplier().exp()

    def forward(self, z: Tensor) -> Tensor:
        """The loss for `(n, d)`, or its mean over the views of `(views, n, d)`."""
        if not isinstance(z, Tensor):
            raise TypeError(
                f"z must be a tensor, got {type(z).__name__}: join views with torch.stack"
            )
        check_shape(z.shape, 0, "z")
        *views, n, d = z.shape
        radius = math.sqrt(d) if self.radius == "auto" else self.radius
        ranks = Ranks.of(self.distributed and is_distributed())
        with full_precision(z.device):
            z = global_batch(as_tensor(z, "z").reshape(math.prod(views), n, d), ranks)
            climbing = scale_gradient(self._log_multiplier(), -1).to(z.dtype)
            zeta, anchor = loss_terms(z, radius, climbing, self._kernel, self.estimator, ranks)
        self.last_zeta = zeta.detach()
        # The copy keeps the graph valid when a scheduler or DDP writes to the buffer.
        weight = self.weight.to(z.dtype, copy=True)
        return weight * (_ZETA_WEIGHT * d * zeta + _ANCHOR_WEIGHT * anchor)

    def _log_multiplier(self) -> Tensor:
        # Unlike a sigmoid's, a sine's argument comes to rest at the bound, and can leave it again.
        return _LOG_RANGE * as_tensor(self.raw_multiplier).sin()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name != "_kernel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._kernel = parse_kernel(self.kernel)

    def extra_repr(self) -> str:
        weight = "" if self.weight.is_meta else f", weight={self.weight.item():.3g}"
        return (
            f"learnable={isinstance(self.raw_multiplier, nn.Parameter)}{weight}, "
            f"radius={self.radius!r}, estimator={self.estimator!r}, kernel={self.kernel!r}"
        )
