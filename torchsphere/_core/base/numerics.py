"""Floating-point types and precision, norms that never overflow, and gradients known in advance."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..._compat.pytorch import (
    force_ieee_products,
    makes_fake_tensors,
    outside_selective_checkpointing,
)

P = ParamSpec("P")
T = TypeVar("T")

# Rows farther out than this many bandwidths are pulled in to it, so that squares stay finite.
_FARTHEST = 1e12
WITHOUT_FLOAT64 = {"mps"}


def accumulation_dtype(device: torch.device) -> torch.dtype:
    """The widest floating-point type of a device."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def widen(x: Tensor) -> Tensor:
    """`x` in the widest floating-point type of its device."""
    return x.to(accumulation_dtype(x.device))


def working_dtype(x: Tensor) -> torch.dtype:
    """The type to compute in: at least float32, and wide enough to hold `x` exactly."""
    narrow = x.is_floating_point() and x.dtype != torch.float64
    return torch.float32 if narrow else accumulation_dtype(x.device)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of symmetric matrices in rising order, and the eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(_for_lapack(matrix))
    return values.to(matrix), vectors.to(matrix)


def eigenvalues(matrix: Tensor) -> Tensor:
    values: Tensor = torch.linalg.eigvalsh(_for_lapack(matrix))
    return values.to(matrix)


def right_svd(x: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values in falling order, and the right singular vectors as rows."""
    _, singular, axes = torch.linalg.svd(_for_lapack(x), full_matrices=False)
    return singular.to(x), axes.to(x)


def _for_lapack(x: Tensor) -> Tensor:
    """Other devices, MPS among them, lack these decompositions."""
    return x if x.device.type in ("cpu", "cuda") else x.cpu().double()


def quantile_among(values: Tensor, chosen: Tensor, share: float = 0.5) -> Tensor:
    """The lower quantile `(..., 1)` of the chosen values, or infinity if there are none.

    `median` and `nanmedian` along a dimension raise on CUDA in deterministic mode.
    """
    place = ((chosen.sum(-1, keepdim=True) - 1).clamp(min=0) * share).long()
    return values.where(chosen, torch.inf).sort().values.gather(-1, place)


def constants(make: Callable[P, T]) -> Callable[P, T]:
    """Remember small tensors that depend on the arguments alone, except while tracing."""
    remembered = functools.lru_cache(256)(torch.inference_mode(False)(make))

    @functools.wraps(make)
    def get(*args: P.args, **kwargs: P.kwargs) -> T:
        tracing = torch.compiler.is_compiling() or makes_fake_tensors()
        return make(*args, **kwargs) if tracing else remembered(*args, **kwargs)  # type: ignore[arg-type]

    return get


def norm(x: Tensor) -> Tensor:
    """‖x‖ along the last dimension. Its gradient at a zero row is zero."""
    length: Tensor = torch.linalg.vector_norm(x, dim=-1)
    return length


def radii(x: Tensor) -> Tensor:
    """`norm` in the accumulation dtype, without overflow or underflow in the squares."""
    if x.dtype != accumulation_dtype(x.device):  # the accumulation dtype has room for these squares
        return norm(widen(x))
    largest = x.detach().abs().amax(-1)
    largest = torch.where(largest > 0, largest, 1)
    return largest * norm(x / largest[..., None])


def directions(x: Tensor) -> Tensor:
    """The rows scaled to unit length, in the accumulation dtype. Zero rows stay zero."""
    r = radii(x)[..., None]
    return widen(x) / torch.where(r > 0, r, 1)


def in_units_of(sigma: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x / sigma` in `dtype`, for `x` of shape `(..., n, d)` and `sigma` of shape `(...)`."""
    unit = torch.maximum(sigma[..., None], radii(x.detach()) / _FARTHEST)
    return (x / unit[..., None]).to(dtype)


def unit_rows(z: Tensor) -> Tensor:
    """`directions` in the type of `z`, for rows in bandwidths. Those too short to square are 0."""
    shortest = 1e3 * torch.finfo(z.dtype).tiny ** 0.5
    return z * torch.threshold(norm(z)[..., None], shortest, torch.inf).reciprocal_()


_LOCK = threading.Lock()
_calls = 0  # the flags are global, so the last call to end restores them
_undo: list[Callable[[], None]] = []


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, which ruin distances made from matrix products.

    Selective checkpointing is kept from reusing those products, which we overwrite.
    """
    if device.type == "meta":
        yield
    elif torch.compiler.is_compiling():
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        backend = "cuda" if device.type == "cuda" else "mkldnn"
        with (
            _ieee_products(backend),
            torch.autocast(device.type, enabled=False),
            outside_selective_checkpointing(),
        ):
            yield


@contextlib.contextmanager
def _ieee_products(backend: str) -> Iterator[None]:
    global _calls
    with _LOCK:
        _calls += 1
        if (undo := force_ieee_products(backend)) is not None:
            _undo[:] = [undo]
    try:
        yield
    finally:
        with _LOCK:
            _calls -= 1
            if not _calls and _undo:
                _undo.pop()()


def linearised(value: Tensor, x: Tensor, slope: Tensor, factor: float = 1.0) -> Tensor:
    """`value`, whose gradient with respect to `x` is `factor` · `slope`.

    The leading dimensions of `x` and `slope` are those of `value`.
    """
    attached: Tensor = _Linearised.apply(value, x, slope, factor)  # type: ignore[no-untyped-call]
    return attached


class _Linearised(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, x: Tensor, slope: Tensor, factor: float) -> Tensor:
        ctx.save_for_backward(slope)
        ctx.factor = factor
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("torchsphere has first derivatives only: drop create_graph=True")
        (slope,) = ctx.saved_tensors
        scale = (ctx.factor * upstream).to(slope.dtype)
        return upstream, slope * scale[(..., *[None] * (slope.ndim - scale.ndim))], None, None


def exact_product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for batches of one shape, with `full_precision` in the backward pass too."""
    kind = _ExactProduct if torch.compiler.is_compiling() else _ExactProductInForwardMode
    product: Tensor = kind.apply(a, b)  # type: ignore[no-untyped-call]
    return product


class _ExactProduct(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (of_a, of_b) = ctx.saved_tensors, ctx.needs_input_grad
        with full_precision(upstream.device):
            return upstream @ b.mT if of_a else None, a.mT @ upstream if of_b else None


class _ExactProductInForwardMode(_ExactProduct):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return tangents[0] @ ctx.saved_tensors[1] + ctx.saved_tensors[0] @ tangents[1]


def underivable(value: Tensor, *inputs: Tensor) -> Tensor:
    """`value`, which was computed from the `inputs` without a gradient, since none seemed needed.

    Under `vmap` and in forward mode a tensor does not show that one is. Asking for it then raises,
    where it would otherwise be silently zero.
    """
    kind = _Underivable if torch.compiler.is_compiling() else _UnderivableInForwardMode
    guarded: Tensor = kind.apply(value, *inputs)  # type: ignore[no-untyped-call]
    return guarded


_NO_TRANSFORMS = (
    "torchsphere has no derivatives under vmap or in forward mode: call backward on the value "
    "outside of vmap. Leading dimensions (..., n, d) are separate data sets"
)


class _Underivable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        raise RuntimeError(_NO_TRANSFORMS)


class _UnderivableInForwardMode(_Underivable):
    """The compiler refuses a function that has a `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise RuntimeError(_NO_TRANSFORMS)
