"""Warnings about tests that would run, but mislead or take very long."""

import math

import torch
from torch import Tensor

from ..._base.advice import ANY_SHAPE, DIFFERENCES, MEDIAN, Advice, Argument, Code
from ..._base.checks import warn
from ..._data.own_moments import OwnMoments
from ..._data.rows import Rows
from ..._kernels.bandwidth import KernelBank, median_radius
from ..._kernels.kernels import floor_bits
from ..._kernels.quadrature import Angles
from ..results.result import ABOUT_ESTIMATE
from ..routes import cost
from ..routes.route import LOOK_BLOCK, Route
from .reporting import not_exact

_ALPHA = 0.05
_LONG = 30  # seconds


def warn_of_options(route: Route, n: int, noun: str = "observations") -> None:
    """Warn of what follows from the options and the number of units tested."""
    options = route.options
    if options.estimates_center and not route.method.allows_for_fit:
        better = "{} is exact"
        if options.symmetry.name == "spherical":
            better += ", and the default statistic, method and bandwidth allow for the estimate"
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
    signs = min(n, route.method.signs(route))
    if signs and not options.gaussian and 0.5 ** (signs - 1) > _ALPHA:
        cause = f"only {n} {noun} to test" if signs == n else f"fold_size={signs}"
        least = 0.5 ** (signs - (not route.omnibus or options.symmetry.negates))
        warn(
            Advice(
                f"with {cause} the p-value is never below {least:.2g}: the swap test needs at "
                f"least 6 (12 {'groups' if route.size.groups else 'rows'} with {{}})",
                DIFFERENCES,
            )
        )


def warn_if_fitted(fitted: OwnMoments, route: Route) -> None:
    """Warn of rows that were fitted in a way that the test does not allow for."""
    options = route.options
    centered, standardised, whitened = (flags.any() for flags in fitted)
    any_shape = options.elliptical or options.symmetry.negates
    if (whitened or standardised) and not any_shape:
        done = "whitened" if whitened else "standardised"
        call = Advice("{}{}{}", ANY_SHAPE, Code(", ", " "), MEDIAN)
    elif centered and not isinstance(options.center, str):
        done, call = "centered", Advice("{}", DIFFERENCES if route.size.groups else MEDIAN)
    else:
        return
    fact = f"rows were {done} by their own moments, so the p-value is not exact"
    if options.gaussian or (route.size.groups and done != "centered"):
        not_exact(f"the {fact}: test others", f"The {fact}.")
    else:
        loses = "the {} and the test loses power. The call that allows for it has {}"
        not_exact(Advice(loses, fact, call), Advice("The {}: use {}.", fact, call))


def warn_of_cost(route: Route, rows: Rows) -> None:
    """Say at once if the test will take long, and what would shorten it."""
    options, fixes = route.options, list[str]()
    if rows.m > 1:
        fixes.append("test fewer data sets")
    if (route.estimate or route).block > 2 * LOOK_BLOCK and not options.elliptical:
        fixes.append(Advice("pass {}, for time linear in the rows", Argument("block_size", 512)))
    if options.method != "auto" and route.omnibus:
        fixes.append("leave method at 'auto'")
    fixes += route.method.shortcuts(route)
    slower = cost.FLOAT64 if rows.dtype == torch.float64 else 1
    if slower > 1:
        fixes.append(Advice("use {}", Code("dtype=torch.float32", "--dtype float32")))
    flops = rows.m * route.flops * slower / rows.ranks.size
    warn_if_long(f"the test of {route}", flops / route.size.speed, Advice.joined(", or ", fixes))


def warn_if_long(work: str, flops: float, fix: str) -> None:
    seconds = flops / cost.SECOND
    if seconds > _LONG * 1.25:  # the refits' own budget is no reason to warn
        units = ((3600, "hours"), (60, "minutes"), (1, "seconds"))
        size, unit = next(unit for unit in units if seconds >= 2 * unit[0])
        time = f"{seconds / size:,.0f} {unit}"
        slow = f"{work} will be slow: up to about {time} on a small machine"
        warn(Advice("{}. To be quicker, {}", slow, fix))


def warn_if_blind(bank: KernelBank, r: Tensor, d: int, pairs: float, dtype: torch.dtype) -> None:
    """Warn if, for some data set, every bandwidth is far too narrow or far too wide."""
    typical = median_radius(r)[:, None] / bank.sigma
    too_wide = (typical > 0) & (typical < 0.02)
    too_narrow = typical > 6
    if too_narrow.any():
        # Small values are harmless as long as many pairs share in their sum.
        angles = Angles.of(d, torch.float32, r.device)
        q = 4 * typical[..., None].clamp(max=1e12) ** 2 * angles.haversine
        values = bank.kernel(bank.kernel.scale * q)
        mean = angles.mean(values)
        sharing = pairs / angles.mean((values / mean[..., None]).square())
        too_narrow &= ~(sharing >= 1) | (mean < math.pow(2, 10 - floor_bits(dtype)))
    blind = (too_wide | too_narrow).all(-1)
    if blind.any():
        first = int(blind.nonzero()[0])
        sees = "nothing but an offset of the mean" if too_wide[first, 0] else "nothing"
        warn(
            Advice(
                f"the kernel sees {sees}: the bandwidth is {float(bank.sigma[first, 0]):.3g} and a "
                f"typical norm is {float(median_radius(r[first])):.3g}, so the test has little "
                "power. Use {} or 'median', which follow the scale of the data",
                Argument("bandwidth", "multi"),
            )
        )
