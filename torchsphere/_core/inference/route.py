"""Which test will run, on how many rows, and what it costs. Nothing here touches the data."""

import bisect
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from ..data.rows import Rows
from ..kernel.harmonics import PARTS
from ..kernel.symmetries import SYMMETRIES
from .options import Options

Method = Literal["swap", "rotation", "refit", "symmetrise"]

# Costs are counted in flops, so that a seed takes one route on every CPU.
REFIT_BUDGET = 3.6e12  # for 999 resamples: about half a minute on two cores
_ACCELERATION = 100
_KERNEL_VALUE = 100  # beside the matrix product
_REFIT_PAIR = 130  # the five kernels of a cosine
_REFIT_NUMBER = 700  # drawing a coordinate, and its share in fitting the center
_SHAPE_STEPS = 3

_USUAL_RESAMPLES, _FEWEST_RESAMPLES = 999, 199
_FEWEST_REFITTED = 256
ROWS_FOR_SKEW = 512


class Size(NamedTuple):
    """All that a route knows of the data: `sets` data sets of `n` rows in `d` dimensions."""

    sets: int
    n: int
    d: int
    accelerated: bool = False

    @classmethod
    def of(cls, rows: Rows) -> "Size":
        return cls(rows.m, rows.n, rows.d, rows.device.type != "cpu")

    @property
    def speed(self) -> int:
        return _ACCELERATION if self.accelerated else 1


@dataclass(frozen=True)
class Route:
    """What the engine will do for `options`.

    Attributes:
        method: "swap" or "rotation"; "refit", which is a rotation test that repeats a fit; or
            "symmetrise", a swap test about an estimated center, with refits for the skew alone.
        omnibus: whether the statistic is that, or else ζ̂.
        n: the observations that the p-value rests on.
        block: how many of them are compared with each other.
        estimate: what gives ζ̂, if the method itself does not.
    """

    options: Options
    size: Size
    method: Method
    omnibus: bool
    n: int
    block: int
    n_resamples: int
    stop_after: int | None = None
    estimate: "Route | None" = None

    @property
    def refits(self) -> bool:
        """Whether the test allows for what it fits."""
        return self.method in ("refit", "symmetrise")

    @property
    def parts(self) -> tuple[str, ...]:
        """The parts that apply: not those that are fitted away, or that twins cannot change."""
        options = self.options
        void = {
            "offset": options.differences or options.estimates_center,
            "spread": options.symmetry.negates or options.elliptical,
            "axes": options.elliptical,
        }
        return tuple(name for name in PARTS if self.omnibus and not void.get(name))

    @property
    def flops(self) -> float:
        """For one data set."""
        pairs, d = self.n * self.block, self.size.d
        values = _KERNEL_VALUE * len(self.options.bandwidth)
        if self.method == "rotation":
            product = 4 * d if self.omnibus else 2 * min(self.block, d)
            return self.n_resamples * pairs * (product + values) / 2
        return 2 * pairs * (2 * d + values)

    def for_sets(self, which: slice) -> "Route":
        """The route for some of the data sets of a flat batch."""
        estimate = self.estimate and self.estimate.for_sets(which)
        return replace(self, options=self.options.for_sets(which), estimate=estimate)


def choose_route(options: Options, size: Size, *, twins: bool = False) -> Route:
    """The test for these options, if the caller gave `twins` or not."""
    n, d = options.tested(size.n), size.d
    # An estimated center has a calibrated test for two symmetries only.
    calibrated = options.elliptical or options.symmetry.name == "spherical"
    by_default = options.multi and (calibrated or not options.estimates_center)
    omnibus = by_default if options.statistic == "auto" else options.statistic == "omnibus"
    method: Method = "rotation" if options.method == "rotation" else "swap"
    block = min(options.block_size or n, n)
    plain = Route(options, size, method, omnibus, n, block, options.n_resamples, options.stop_after)
    if not (omnibus and calibrated and (options.estimates_center or options.elliptical)):
        return plain

    # A small error in the center changes only odd degrees, so many rows need no refits.
    many = n >= max(100, 10 * d) and not options.elliptical
    if twins or (options.method == "swap" and not many):  # as the paper does
        return replace(plain, omnibus=False)
    budget = REFIT_BUDGET * size.speed
    dear = block < n or _USUAL_RESAMPLES * _refit_flops(n, d, options) > budget
    if options.method == "swap" or (options.method == "auto" and many and dear):
        return replace(plain, method="symmetrise", estimate=_zeta_alone(plain, n))
    used, count = _affordable(n, d, options, budget)
    estimate = _zeta_alone(plain, used)
    return replace(plain, method="refit", n=used, block=used, n_resamples=count, estimate=estimate)


def fewest_for_a_shape(d: int) -> int:
    return 2 * d + 8


def _zeta_alone(plain: Route, fitted: int) -> Route:
    """ζ̂ of all rows about their center, or of the `fitted` ones once they are whitened."""
    route = replace(plain, omnibus=False, n_resamples=1, stop_after=None)
    if not plain.options.elliptical:
        return route
    options = replace(plain.options, symmetry=SYMMETRIES["spherical"], center=None)
    return replace(route, options=options, n=fitted, block=min(plain.block, fitted))


def _affordable(n: int, d: int, options: Options, budget: float) -> tuple[int, int]:
    """The observations and resamples to use. Resamples go first, which costs less power."""
    sizes = range(min(n, fewest_for_a_shape(d) if options.elliptical else _FEWEST_REFITTED), n + 1)
    fit = bisect.bisect(
        sizes, budget / _FEWEST_RESAMPLES, key=lambda n: _refit_flops(n, d, options)
    )
    used, wanted = sizes[max(0, fit - 1)], options.n_resamples
    count = int(wanted * budget / (_USUAL_RESAMPLES * _refit_flops(used, d, options)))
    return used, min(wanted, max(count, _FEWEST_RESAMPLES))


def _refit_flops(n: int, d: int, options: Options) -> float:
    """One resample: half of the pairs' products and a little, the rows, and the shape."""
    shape = _SHAPE_STEPS * 4 * n * d * d if options.elliptical else 0
    return n * n * (1.1 * d + _REFIT_PAIR) + _REFIT_NUMBER * n * d + shape
