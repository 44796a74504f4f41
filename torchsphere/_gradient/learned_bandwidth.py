"""Learning a bandwidth: gradient ascent on ζ̂ over its standard deviation."""

import math

import torch
from torch import Tensor

from .._base.numerics import in_units_of, radii
from .._base.workspace import chunk_size
from .._data.arrays import Array
from .._data.groups import on_device
from .._kernels.bandwidth import RULES
from .._kernels.kernels import Kernel
from .zscore import ZScore

FIT_ROWS = 1024
STEPS = 12

_SCAN = tuple(math.log(2) * octave for octave in (-3, -2, -1, 0, 1))
_FIRST_STEP = 0.3


def fit_bandwidth(
    x: Tensor, dtype: torch.dtype, kernel: Kernel, steps: int = STEPS, groups: Array | None = None
) -> Tensor:
    """The σ at which each data set of `(m, n, d)` shows its asymmetry most clearly.

    Where the kernel sees nothing the objective is flat and has no gradient to follow. So the
    ascent starts from the best of a few multiples of the median rule, whatever σ was before, and
    it follows only the gradient's sign, with a step that halves at every turn. The pairs are
    computed in `dtype`, and those inside `groups` are left out.
    """
    _, n, d = x.shape
    median = RULES["median"](radii(x), d)
    log_factors, apart = [], None
    with torch.inference_mode(False), torch.enable_grad():
        if groups is not None:
            apart = on_device(groups[:, None] != groups, x)
        scaled = in_units_of(median, x, dtype).detach().clone()
        for z in scaled.split(chunk_size(4 * n * n, x.device)):
            log_factors.append(_ascend(ZScore(z, kernel, coarse=True, apart=apart), steps))
    return median * torch.cat(log_factors).exp()


def _ascend(objective: ZScore, steps: int) -> Tensor:
    scan = objective.r.new_tensor(_SCAN)
    scores = torch.stack([objective(start.expand(len(objective.r))) for start in scan])
    best, index = scores.max(0)
    best_log_sigma = at = scan[index]
    stride, heading = torch.full_like(at, _FIRST_STEP), torch.zeros_like(at)
    for _ in range(steps):
        at = at.detach().requires_grad_()
        score = objective(at)
        uphill = torch.autograd.grad(score.sum(), at)[0].nan_to_num().sign()
        best_log_sigma = torch.where(score > best, at.detach(), best_log_sigma)
        best = torch.fmax(best, score.detach())
        stride = torch.where(uphill * heading < 0, stride / 2, stride)
        at, heading = (at + stride * uphill).clamp(scan[0] - 1, scan[-1] + 1), uphill
    return best_log_sigma
