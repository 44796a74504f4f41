"""Warnings about tests that would run, but mislead or take very long."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.advice import DIFFERENCES, IN_BLOCKS, Advice, Argument, Code
from ..._base.doubts import not_exact
from ..._base.slowness import is_long, warn_if_long
from ..._base.warning import warn
from ..._data.rows import Rows
from ..._kernels.bandwidth import BandwidthSet, median_radius
from ..._kernels.kernels import floor_bits
from ..._kernels.quadrature import Angles
from ..results.result import ABOUT_ESTIMATE
from ..routes import cost, thresholds
from ..routes.route import Route

_ALPHA = 0.05


def warn_of_options(route: Route, accepts: Callable[..., bool]) -> None:
    """Warn of what follows from the options and the number of units tested.

    `accepts` tells whether the call would run with some options changed.
    """
    options, n = route.options, route.n_units
    takes_differences = accepts(center="differences")
    if options.estimates_center and not route.method.allows_for_fit:
        better = "{} is exact" if takes_differences else "A known center is exact"
        if options.symmetry.name == "spherical":
            better += ", and the default statistic, method and bandwidth allow for the estimate"
        if options.statistic == "omnibus" and not route.omnibus:
            better += ". With these options statistic='omnibus' cannot, so 'zeta' took its place"
        not_exact(
            Advice(
                "{} is estimated from the rows under test, so the false-positive rate is not "
                f"guaranteed, and can be far too high or low. {better}",
                Argument("center", options.center),
                DIFFERENCES,
            ),
            ABOUT_ESTIMATE[False],
        )
    if 1 / (options.n_resamples + 1) > _ALPHA:
        warn(
            Advice(
                f"with {options.n_resamples} resamples the p-value can never reach {_ALPHA}: "
                "use {} at the very least",
                Argument("n_resamples", 19),
            )
        )
    signs = route.method.signs(route)
    if signs and not options.gaussian and 0.5 ** (signs - 1) > _ALPHA:
        cause = f"only {n} {route.units.noun} to test" if signs == n else f"fold_size={signs}"
        least = 0.5 ** (signs - (not route.omnibus or options.symmetry.negates))
        warn(
            Advice(
                f"with {cause} the p-value is never below {least:.2g}: the swap test needs at "
                "least 6" + f" (12 {route.units.kind} with {{}})" * takes_differences,
                DIFFERENCES,
            )
        )


def warn_of_cost(route: Route, rows: Rows) -> None:
    """Say at once if the test will take long, and what would shorten it."""
    slower = cost.FLOAT64 if rows.dtype == torch.float64 else 1
    flops = rows.m * route.flops * slower / rows.ranks.size / route.size.speed
    if is_long(flops):
        warn_if_long(f"the test of {route}", flops, _ways_to_be_quicker(route, rows))


def _ways_to_be_quicker(route: Route, rows: Rows) -> Advice:
    options, fixes = route.options, list[str]()
    if rows.m > 1:
        fixes.append("test fewer data sets")
    large = (route.estimate or route).block > 2 * thresholds.LOOK_BLOCK
    if large and route.method.takes_blocks and not options.elliptical:
        fixes.append(Advice("{}, for time linear in the rows", IN_BLOCKS))
    if options.method != "auto" and route.omnibus:
        fixes.append("leave method at 'auto'")
    fixes += route.method.shortcuts(route)
    if rows.dtype == torch.float64:
        fixes.append(Advice("use {}", Code("dtype=torch.float32", "--dtype float32")))
    return Advice.joined(", or ", fixes)


def warn_if_blind(
    bandwidths: BandwidthSet, r: Tensor, d: int, pairs: float, dtype: torch.dtype
) -> None:
    """Warn if, for some data set, every bandwidth is far too narrow or far too wide."""
    typical = median_radius(r)[:, None] / bandwidths.sigma
    too_wide = (typical > 0) & (typical < 0.02)
    too_narrow = typical > 6
    if too_narrow.any():
        # Small values are harmless as long as many pairs share in their sum.
        angles = Angles.of(d, torch.float32, r.device)
        q = 4 * typical[..., None].clamp(max=1e12) ** 2 * angles.haversine
        values = bandwidths.kernel(bandwidths.kernel.scale * q)
        mean = angles.mean(values)
        sharing = pairs / angles.mean((values / mean[..., None]).square())
        too_narrow &= ~(sharing >= 1) | (mean < math.pow(2, 10 - floor_bits(dtype)))
    blind = (too_wide | too_narrow).all(-1)
    if blind.any():
        first = int(blind.nonzero()[0])
        sigma = float(bandwidths.sigma[first, 0])
        sees = "nothing but an offset of the mean" if too_wide[first, 0] else "nothing"
        warn(
            Advice(
                f"the kernel sees {sees}: the bandwidth is {sigma:.3g} and a "
                f"typical norm is {float(median_radius(r[first])):.3g}, so the test has little "
                "power. Use {} or 'median', which follow the scale of the data",
                Argument("bandwidth", "multi"),
            )
        )
