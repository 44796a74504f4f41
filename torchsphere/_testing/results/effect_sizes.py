"""The sizes of the parts in familiar terms, which do not level off as their z-scores do."""

import math

import torch
from torch import Tensor

from ..._base.numerics import directions, norm, quantile_among, widen
from ..._data.bundles import Bundles
from ..._data.group_moments import group_moments
from ..._data.moments import scatter
from ..._data.rows import Rows
from ..._data.sample import permutations
from ..inputs import Inputs

_BUDGET, _FEWEST_ROWS = 2**30, 256  # of n d min(n, d)


def effect_sizes(inputs: Inputs) -> dict[str, Tensor]:
    """For one data set's directions: their mean cosine, effective dimension and largest share.

    All ranks must call this. It takes as many random rows as are cheap.
    """
    rows, options, seeds, groups = inputs.rows, inputs.options, inputs.seeds, inputs.rows.groups
    count = min(
        rows.n, max(_FEWEST_ROWS, _BUDGET // rows.d**2, math.isqrt(_BUDGET // rows.d)), 2**14
    )
    chosen = permutations(1, rows.n, seeds, torch.device("cpu"))[:, :count]
    x = rows.take(chosen.to(rows.device) if count < rows.n else slice(0, count))[0]
    if isinstance(options.center, str):
        x = widen(x) - quantile_among(x.T, torch.ones_like(x.T, dtype=torch.bool)).T
    elif options.center is not None:
        x = widen(x) - options.center
    u = directions(x)
    real = norm(u).nonzero()[:, 0]
    unit_rows, n = Rows.of(u[real]), len(real)
    if groups is None:
        moments = scatter(unit_rows.pieces, n)
        cosine, dimension = moments.mean_cosine[0], moments.effective_dimension(n, rows.d)[0]
    else:
        groups = (groups[chosen[0].numpy()] if count < rows.n else groups)[real.numpy(force=True)]
        cosine, dimension = group_moments(unit_rows, Bundles.dealt(groups, seeds))[1].scores(
            rows.d
        )[0]
    return {"offset": cosine, "spread": dimension, "axes": u.square().sum(0).max() * rows.d / n}
