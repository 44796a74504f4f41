"""A fit makes the rows look more symmetric than their law is, and so lowers ζ̂."""

import torch

from ..._base.numerics import norm, radii, widen
from ..._base.seeds import Seeds
from ..._data.center import spatial_median
from ..._data.rows import Rows
from ..._data.sample import permutations
from ..._gradient.estimators import paired
from ..._kernels.symmetries import gaussian_like, with_radii
from ..pvalue import Estimate
from ..routes.route import Route
from .fit import model_of, rescaled

_DRAWS = 4  # their mean adds about an eighth to the null standard deviation
_ROWS, _ROWS_PER_DIMENSION = 256, 4


def unbiased(
    estimate: Estimate,
    rows: Rows,
    route: Route,
    seeds: Seeds,
) -> Estimate:
    """Take off the mean ζ̂ of spherical rows with these radii, after the same fit.

    The bias falls as 1 / n, so a few hundred rows show it. For a shape, `rows` are the whitened
    ones.
    """
    options, model = route.options, model_of(route.options)
    if not options.elliptical:
        some = rows.take(permutations(rows.m, rows.n, seeds, rows.device)[:, :_ROWS])
        r = radii(widen(some) - spatial_median(Rows.of(some))[:, None]).to(rows.dtype)
    else:
        r = norm(rows.take(slice(0, min(rows.n, max(_ROWS, _ROWS_PER_DIMENSION * rows.d)))))
    unit = estimate.bandwidth[:, :1]
    r, generator = (r / unit).repeat(_DRAWS, 1), seeds.generator("bias", rows.device)
    x = with_radii(r, gaussian_like(r[..., None].expand(-1, -1, rows.d), generator))
    if options.elliptical:
        x = rescaled(model.residuals(x), x.dtype) / unit.repeat(_DRAWS, 1)[..., None]
    else:
        x = x - x.mean(1, keepdim=True) if options.center == "mean" else model.residuals(x)
    sigma = (estimate.bandwidth / unit).repeat(_DRAWS, 1).T
    twins = with_radii(norm(x), gaussian_like(x, generator))
    scaled = ((x / s[:, None, None], twins / s[:, None, None]) for s in sigma)
    drawn = torch.stack([paired(*sides, options.kernel, None) for sides in scaled], -1)
    bias = drawn.unflatten(0, (_DRAWS, -1)).mean(0) * (r.shape[1] - 1) / (rows.n - 1)
    zeta, known = estimate.zeta - bias, estimate.zscore != 0
    zscore = (estimate.zscore * zeta / estimate.zeta).where(known, 0)
    return estimate._replace(zeta=zeta, zscore=zscore)
