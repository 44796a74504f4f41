"""Who computes `add_fold` and `totals`: PyTorch, which is the reference, or the Triton kernels.

The kernels have run in Triton's interpreter only, so they are used only if `TORCHSPHERE_TRITON=1`.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.devices import is_out_of_memory
from .._base.numerics import norm, unit_rows
from .._base.warning import SymmetryWarning
from .._kernels.bandwidth import BandwidthSet
from .._kernels.kernels import KERNELS, Gaussian
from .fold import Blocks, FoldSums, add_fold
from .totals import totals

_SWITCH = "TORCHSPHERE_TRITON"
_HIGHEST_DEGREE, _OLDEST_CARD = 4, (8, 0)  # older ones get no tensor cores from Triton
_TOLERANCE = 1e-4  # of the largest sum


class Backend(NamedTuple):
    add_fold: Callable[..., None]
    totals: Callable[..., tuple[Tensor, dict[int, Tensor]]]


PYTORCH = Backend(add_fold, totals)
_by_device: dict[torch.device, Backend] = {}


def backend_for(
    dtype: torch.dtype, device: torch.device, bandwidths: BandwidthSet, degrees: Iterable[int]
) -> Backend:
    """Triton's, if it is switched on, serves this work, and has passed its check on the device."""
    if (switch := os.environ.get(_SWITCH) or "0") not in ("0", "1"):
        raise ValueError(f"{_SWITCH} must be 0 or 1, got {switch!r}")
    served = dtype == torch.float32 and type(bandwidths.kernel) is Gaussian
    if switch == "0" or not served or max(degrees, default=0) > _HIGHEST_DEGREE:
        return PYTORCH
    if device not in _by_device:
        _by_device[device] = _checked_triton(device)
    return _by_device[device]


def _checked_triton(device: torch.device) -> Backend:
    if device.type != "cuda" and not (device.type == "cpu" and _is_interpreted()):
        return _give_up(device, "they need a CUDA device")
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < _OLDEST_CARD:
        return _give_up(device, "the card is older than sm_80")
    try:
        from ._triton import launch

        found = _small_case(Backend(launch.add_fold, launch.totals), device)
    except Exception as error:  # no Triton, no C compiler, too little shared memory, and so on
        return _after_failure(device, error)
    for ours, right in zip(found, _small_case(PYTORCH, device), strict=True):
        if not (ours - right).abs().max() <= _TOLERANCE * right.abs().max():
            return _give_up(device, "they differ from PyTorch on a small case")
    guard = functools.partial(_guarded, device)
    return Backend(guard(launch.add_fold, add_fold), guard(launch.totals, totals))


def _is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _guarded(
    device: torch.device, kernel: Callable[..., Any], reference: Callable[..., Any]
) -> Callable[..., Any]:
    """Each set of bands is compiled when it is first met, which can still fail."""

    def run(*arguments: Any) -> Any:
        if _by_device.get(device) is not PYTORCH:
            try:
                return kernel(*arguments)
            except Exception as error:
                _by_device[device] = _after_failure(device, error)
        return reference(*arguments)

    return run


def _after_failure(device: torch.device, error: Exception) -> Backend:
    if isinstance(error, RuntimeError) and is_out_of_memory(error):
        raise error
    return _give_up(device, f"{error!r:.200}")


def _give_up(device: torch.device, reason: str) -> Backend:
    """This is said only once, so it must also be said where other warnings are silenced."""
    message = f"{_SWITCH}=1, but the test goes on without the Triton kernels on {device}: {reason}"
    warnings.warn(message, SymmetryWarning, stacklevel=1)
    return PYTORCH


def _small_case(backend: Backend, device: torch.device) -> list[Tensor]:
    """All outputs for rows that wrap around a fold of two tiles. It draws no random numbers."""
    n, d, side = 100, 20, 70
    numbers = torch.arange(2 * n * d, dtype=torch.float32, device=device)
    z, other = numbers.square().sin().view(2, 1, 1, n, d) * (2 / d**0.5)
    r, sigma = norm(z), 0.5 ** torch.arange(3, dtype=torch.float64, device=device)[None]
    bandwidths = BandwidthSet(KERNELS["gaussian"], sigma, sigma < 0, halving=True)

    sums = FoldSums(z.new_zeros(1, 4, 1, side, side), *sigma.new_zeros(2, 1, 4, 1, n))
    blocks = Blocks(z, unit_rows(other) * r[..., None])
    backend.add_fold(sums, blocks, bandwidths, [[(2, r)]])
    kernels, by_power = backend.totals(unit_rows(z), r[0], {2: r}, bandwidths)
    assert sums.against_twins is not None
    return [sums.matrix + sums.matrix.mT, sums.row_sums, sums.against_twins, kernels, by_power[2]]
