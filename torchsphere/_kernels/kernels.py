"""Radial kernels, as functions of q = ‖x − y‖² / σ²."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from .._base.checks import check_option
from .._base.constants import constants

KernelLike: TypeAlias = str | Callable[[Tensor], Tensor]

_LN2 = math.log(2)


def floor_bits(dtype: torch.dtype) -> float:
    """Kernel values stop at 2 to the minus this, so that even their differences stay normal.

    Arithmetic on subnormal numbers can be a hundred times slower.
    """
    return 960.0 if dtype == torch.float64 else 100.0


@constants
def _root_of_floor(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), 2 ** (-floor_bits(dtype) / 2), dtype=dtype, device=device)


class Kernel(ABC):
    """A kernel that takes u = `scale` · q, which a matrix product delivers at no extra cost.

    Rounding can leave q slightly below zero, so every method clamps it.
    """

    scale = 1.0
    slope_unit = 1.0

    @abstractmethod
    def value(self, u: Tensor) -> Tensor:
        """K. It may overwrite `u`."""

    @abstractmethod
    def minus_one(self, u: Tensor) -> Tensor:
        """K − K(0), accurate for small q."""

    @abstractmethod
    def slope(self, u: Tensor) -> Tensor:
        """dK/dq over `slope_unit`, finite at q = 0."""

    def with_slope(self, u: Tensor, use_expm1: Tensor | None) -> tuple[Tensor, Tensor]:
        """The kernel and its `slope`, which may share memory with each other and with `u`."""
        slope = self.slope(u)
        return self(u, use_expm1), slope

    def halvings(self, u: Tensor, count: int) -> Iterator[Tensor]:
        """K at σ, σ/2, σ/4 and so on. Each may overwrite `u` and the one before."""
        for _ in range(count - 1):
            yield self.value(u.clone())
            u.mul_(4)
        yield self.value(u)

    def __call__(self, u: Tensor, use_expm1: Tensor | None = None) -> Tensor:
        """K, less K(0) for the data sets marked `use_expm1`. No constant changes ζ."""
        if use_expm1 is None:
            return self.value(u)
        return _chosen(use_expm1, self.minus_one(u), self.value(u.clone()))


def _chosen(use_expm1: Tensor, minus_one: Tensor, values: Tensor) -> Tensor:
    flags = use_expm1.reshape(*use_expm1.shape, *[1] * (values.ndim - use_expm1.ndim))
    return torch.where(flags, minus_one, values)


class Gaussian(Kernel):
    """exp(−q / 2), in base 2 because `exp2` is the faster."""

    scale = -0.5 / _LN2
    slope_unit = -0.5

    def value(self, u: Tensor) -> Tensor:
        return u.clamp_(-floor_bits(u.dtype), 0).exp2_()

    def minus_one(self, u: Tensor) -> Tensor:
        return (u.clamp(-floor_bits(u.dtype), 0) * _LN2).expm1_()

    def slope(self, u: Tensor) -> Tensor:
        return self.value(u.clone())

    def with_slope(self, u: Tensor, use_expm1: Tensor | None) -> tuple[Tensor, Tensor]:
        if use_expm1 is None:
            return (values := self.value(u)), values
        minus_one, values = self.minus_one(u), self.value(u)
        return _chosen(use_expm1, minus_one, values), values

    def halvings(self, u: Tensor, count: int) -> Iterator[Tensor]:
        # Half the bandwidth is the fourth power. Each such step quadruples the rounding error.
        if count > 3:
            yield from super().halvings(u, count)
            return
        yield self.value(u)
        floor = _root_of_floor(u.dtype, u.device)  # one instruction adds it, so nothing underflows
        for _ in range(count - 1):
            yield torch.addcmul(floor, u, u, out=u).square_()


class Laplace(Kernel):
    """exp(−√q). At its cusp the slope is taken as zero."""

    scale = 1 / _LN2**2

    def value(self, u: Tensor) -> Tensor:
        return self._root(u).neg().exp2_()

    def minus_one(self, u: Tensor) -> Tensor:
        return (self._root(u) * -_LN2).expm1_()

    def slope(self, u: Tensor) -> Tensor:
        slope = self.value(u).div_(self._root(u)).mul_(-0.5 / _LN2)
        return slope.masked_fill_(u <= _cusp(u), 0)

    def _root(self, u: Tensor) -> Tensor:
        return u.clamp(torch.finfo(u.dtype).tiny, floor_bits(u.dtype) ** 2).sqrt_()


class InverseQuadratic(Kernel):
    """1 / (1 + q)."""

    def value(self, u: Tensor) -> Tensor:
        return u.clamp_(0, 2 ** (floor_bits(u.dtype) / 2)).add_(1).reciprocal_()

    def minus_one(self, u: Tensor) -> Tensor:
        q = u.clamp(0, 2 ** (floor_bits(u.dtype) / 2))
        return -q / (1 + q)

    def slope(self, u: Tensor) -> Tensor:
        return self.value(u.clone()).square_().neg_()


class Custom(Kernel):
    """The user's function of q, differentiated by autograd."""

    def __init__(self, profile: Callable[[Tensor], Tensor]) -> None:
        self.profile = profile
        if torch.compiler.is_compiling():
            return
        q = torch.tensor([[0.0, 1.0, 1e12]], dtype=torch.float32, device="cpu")
        try:
            values = profile(q.clone())
        except RuntimeError:  # it holds tensors on a device, which a check would have to wait for
            return
        if not isinstance(values, Tensor) or values.shape != q.shape:
            raise TypeError(
                "a kernel function must map a tensor of squared distances to a tensor of its shape"
            )
        if values.is_cpu and not (
            values.isfinite().all() and values[0, 0] > values[0, 1:].abs().max()
        ):
            raise ValueError(
                "a kernel function must be finite and largest at distance zero, but gave "
                f"{values[0].tolist()} at squared distances {q[0].tolist()}"
            )

    def value(self, u: Tensor) -> Tensor:
        return self.profile(u.clamp(torch.finfo(u.dtype).tiny, 1e12)).to(u.dtype)

    def minus_one(self, u: Tensor) -> Tensor:
        return self.value(u) - self.value(u.new_zeros(1))

    def slope(self, u: Tensor) -> Tensor:
        slope: Tensor
        if torch.compiler.is_compiling():
            slope = torch.func.grad(lambda q: self.value(q).sum())(u)
        else:  # these hooks hide this small graph from activation checkpointing
            with (
                torch.enable_grad(),
                torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
            ):
                q = u.detach().requires_grad_()
                slope = torch.autograd.grad(self.value(q).sum(), q)[0].contiguous()
        return slope.masked_fill_(u <= _cusp(u), 0)


def _cusp(u: Tensor) -> float:
    """Distances below this are zero: a slope of 1/√q would only magnify rounding there."""
    return torch.finfo(u.dtype).eps ** 2


KERNELS = {"gaussian": Gaussian(), "laplace": Laplace(), "inverse_quadratic": InverseQuadratic()}


def parse_kernel(kernel: KernelLike) -> Kernel:
    """A kernel by its name, or from the user's own function of q."""
    if callable(kernel):
        return Custom(kernel)
    otherwise = "a function of the squared distance"
    return KERNELS[check_option("kernel", kernel, KERNELS, otherwise)]
