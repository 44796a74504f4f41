"""The matrix product behind every tile."""

import platform
from pathlib import Path

import torch
from torch import Tensor


def _is_amd() -> bool:
    try:
        with Path("/proc/cpuinfo").open() as file:
            return "AuthenticAMD" in file.read(256)
    except OSError:
        return "AuthenticAMD" in platform.processor()


# On AMD processors with AVX-512, oneDNN multiplies twice as fast as the MKL behind `matmul`. On
# Intel's it gains nothing. The operator is private, but the public route to it copies the result.
_HAS_ONEDNN = (
    torch.backends.cpu.get_cpu_capability() == "AVX512"
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    and _is_amd()
)


def inner_products(left: Tensor, right: Tensor, spare: Tensor | None) -> Tensor:
    """`left @ right.mT`, without gradients. It may overwrite `spare`, which is in the cache."""
    shape = (*left.shape[:-1], right.shape[-2])
    if torch.compiler.is_compiling():
        return left @ right.mT
    if _suits_onednn(left) and _suits_onednn(right):
        product: Tensor = torch.ops.mkldnn._linear_pointwise(
            left.flatten(0, -2), right.flatten(0, -2), None, "none", [], ""
        )
        return product.view(shape)
    fits = spare is not None and spare.shape == shape
    return torch.matmul(left, right.mT, out=spare if fits else None)


def _suits_onednn(x: Tensor) -> bool:
    """Whether `x` is a single large float32 matrix on a processor where that pays."""
    *batch, n, d = x.shape
    single = n >= (256 if d >= 64 else 512) and set(batch) <= {1}
    usable = _HAS_ONEDNN and x.is_cpu and x.dtype == torch.float32
    return single and usable and bool(torch.backends.mkldnn.enabled)
