"""The penalty that gives the norms, which ζ leaves free, the distribution of a Gaussian's."""

import operator

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._base.autograd import linearised
from .._base.constants import constants
from .._base.numerics import norm, widen

NORMS = ("equal", "gaussian")

# χ²'s quantiles are tabulated at evenly spaced log-odds, and interpolated to within 10⁻⁵.
_MAX_LOG_ODDS, _INTERVALS = 18.0, 2048


def squared_norms(z: Tensor) -> Tensor:
    """‖z‖², with a backward pass of one product."""
    return linearised(norm(z.detach()).square(), z, z.detach(), 2.0)


def gaussian_norm_terms(squares: Tensor, d: int, real: Tensor | None) -> Tensor:
    """(log(1 + sᵢ) − log(1 + qᵢ))² for squared norms s `(views, n)`, in units of the variance.

    qᵢ is the quantile of χ² with d degrees of freedom at (rank of sᵢ − ½) / n, among the `real`
    rows of its view. The logarithm keeps large norms from dominating, and adding 1 does the
    same for norms near zero.
    """
    keys = squares.detach() if real is None else squares.detach().where(real > 0, torch.inf)
    order = keys.argsort(stable=True)
    if real is None:
        in_order = _targets(squares.shape[-1], d, squares.dtype, squares.device).expand_as(keys)
    else:  # the number of real rows stays on the device
        midranks = widen(torch.arange(keys.shape[-1], device=keys.device)) + 0.5
        count = widen(real).sum(-1, keepdim=True).clamp(min=1)
        in_order = _log_quantiles(midranks / count, d).to(squares.dtype)
    return (squares.log1p() - torch.empty_like(keys).scatter(-1, order, in_order)).square()


@constants
def _targets(n: int, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    midranks = widen(torch.arange(n, device=device)) + 0.5
    return _log_quantiles(midranks / n, d).to(dtype)


def _log_quantiles(p: Tensor, d: int) -> Tensor:
    """log(1 + the quantile of χ² at p). PyTorch has no such function, so it comes from a table."""
    table = _table(operator.index(d), p.dtype, p.device)
    log_odds = p.clamp(max=1).logit().clamp(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    place = (log_odds / _MAX_LOG_ODDS + 1) * (_INTERVALS / 2)
    below = place.long().clamp(max=_INTERVALS - 1)
    return table[below].lerp(table[below + 1], place - below)


@constants
def _table(d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(_tabulate(d), dtype=dtype, device=device)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _tabulate(d: int) -> tuple[float, ...]:
    log_odds = np.linspace(-_MAX_LOG_ODDS, _MAX_LOG_ODDS, _INTERVALS + 1)
    return tuple(np.log1p(special.chdtri(d, special.expit(-log_odds))).tolist())
