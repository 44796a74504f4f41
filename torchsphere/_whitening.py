"""The linear remedy."""

from typing import Literal

import torch
from torch import nn

from ._core.base.checks import check_count, check_option, check_positive
from ._core.base.limits import check_shape
from ._core.base.precision import full_precision
from ._core.data.arrays import Data
from ._core.data.rows import Rows
from ._core.data.survey import require_finite
from ._core.diagnosis.covariance import spectrum


def whitening(x: Data, *, drop: int = 0, shrinkage: float | Literal["auto"] = "auto") -> nn.Linear:
    """A frozen layer that centers rows like these, drops their top directions, and whitens them.

    Its outputs are the remaining principal components, widest first, each with variance about 1 on
    new rows. A direction in which no row varies, as LayerNorm leaves one, gives an output of 0.

    To ask what is left after whitening, test `x` with `symmetry="elliptical", center="median"`.
    The layer's own sampling error would show in any other test of its outputs.

    Args:
        x: `(n, d)`.
        drop: how many of the widest directions to leave out. The layer has d − `drop` outputs.
        shrinkage: how far to move the variances toward their mean, from 0 to 1. "auto" measures
            them on held-out rows, which is stable for any n.

    Example:
        >>> x = torch.randn(4000, 8) * torch.arange(1, 9) + 5
        >>> layer = whitening(x[:2000], drop=1)
        >>> layer(x[2000:]).std(0).round()
        tensor([1., 1., 1., 1., 1., 1., 1.])
    """
    rows = Rows.of(x)
    check_shape(rows.shape)
    if rows.batch:
        raise ValueError(f"whitening takes one data set of shape (n, d), got {rows.shape}")
    if check_count("drop", drop, 0) >= rows.d:
        raise ValueError(f"drop must leave a direction, so be below d = {rows.d}, got {drop}")
    share = None
    if isinstance(shrinkage, str):
        check_option("shrinkage", shrinkage, ("auto",), "a number from 0 to 1")
    elif (share := check_positive("shrinkage", shrinkage, zero=True)) > 1:
        raise ValueError(f"shrinkage must be from 0 to 1, got {shrinkage}")
    require_finite(rows)

    with torch.inference_mode(False), torch.no_grad(), full_precision(rows.device):
        mean, axes, deviations = spectrum(rows, share)
        weight = (axes * torch.where(deviations > 0, 1 / deviations, 0)[:, None])[drop:]
        layer = nn.Linear(rows.d, rows.d - drop, device="meta")  # draws no random numbers
        layer.weight = nn.Parameter(weight.to(rows.dtype).contiguous(), requires_grad=False)
        layer.bias = nn.Parameter((-weight @ mean).to(rows.dtype), requires_grad=False)
    return layer
