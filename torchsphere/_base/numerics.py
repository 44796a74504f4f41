"""Floating-point care: types, norms that never overflow, and sums in a fixed order."""

import functools
import itertools

import torch
from torch import Tensor

from .workspace import chunk_size

# Rows farther out than this many bandwidths are pulled in to it, so that squares stay finite.
_FARTHEST = 1e12
LONGEST_PRODUCT = 2**14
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


def quantile_among(values: Tensor, chosen: Tensor, share: float = 0.5) -> Tensor:
    """The lower quantile `(..., 1)` of the chosen values, or infinity if there are none.

    `median` and `nanmedian` along a dimension raise on CUDA in deterministic mode.
    """
    place = ((chosen.sum(-1, keepdim=True) - 1).clamp(min=0) * share).long()
    return values.where(chosen, torch.inf).sort().values.gather(-1, place)


def norm(x: Tensor) -> Tensor:
    """‖x‖ along the last dimension. Its gradient at a zero row is zero."""
    length: Tensor = torch.linalg.vector_norm(x, dim=-1)
    return length


def radii(x: Tensor) -> Tensor:
    """`norm` in the accumulation dtype, without overflow or underflow in the squares."""
    if x.dtype != accumulation_dtype(x.device):  # the accumulation dtype has room for these squares
        return norm(widen(x))
    largest = x.detach().abs().amax(-1)
    largest = largest.masked_fill(largest == 0, 1)
    return largest * norm(x / largest[..., None])


def directions(x: Tensor) -> Tensor:
    """The rows scaled to unit length, in the accumulation dtype. Zero rows stay zero."""
    r = radii(x)[..., None]
    return x / r.masked_fill(r == 0, 1)


def in_units_of(sigma: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x / sigma` in `dtype`, for `x` of shape `(..., n, d)` and `sigma` of shape `(...)`."""
    unit = torch.maximum(sigma[..., None], radii(x.detach()) / _FARTHEST)
    return (x / unit[..., None]).to(dtype)


def unit_rows(z: Tensor) -> Tensor:
    """`directions` in the type of `z`, for rows in bandwidths. Those too short to square are 0."""
    shortest = 1e3 * torch.finfo(z.dtype).tiny ** 0.5
    return z * torch.threshold(norm(z)[..., None], shortest, torch.inf).reciprocal_()


def add_at(sums: Tensor, index: Tensor, values: Tensor, dim: int = -1) -> Tensor:
    """Add `values` to `sums` in place, at the `index` `(n,)` along a dimension.

    Each device gets an operator that adds in a fixed order there, so that a seed repeats a result.
    """
    bins = sums.shape[dim]
    if not sums.is_cpu and len(index) <= chunk_size(bins, sums.device):
        indicator = (index[:, None] == torch.arange(bins, device=sums.device)).to(sums.dtype)
        sums.movedim(dim, -1).add_(product(values.movedim(dim, -1), indicator))
        return sums
    if sums.is_cuda:  # which sorts the index
        sums.movedim(dim, 0).index_put_((index,), values.movedim(dim, 0), accumulate=True)
        return sums
    if not sums.is_cpu:  # MPS has no such operator
        return sums.copy_(add_at(sums.cpu(), index.cpu(), values.cpu(), dim))
    if dim == -1:  # where this is the quicker
        return sums.scatter_add_(-1, index.expand_as(values), values)
    return sums.index_add_(dim, index, values)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for a long inner size, which Apple's M1 and M2 may get wrong (pytorch#195163)."""
    if a.device.type in ("cpu", "cuda"):
        return a @ b
    parts = zip(a.split(LONGEST_PRODUCT, -1), b.split(LONGEST_PRODUCT, -2), strict=True)
    return functools.reduce(torch.add, itertools.starmap(torch.matmul, parts))


def gram(x: Tensor) -> Tensor:
    return product(x, x.mT)
