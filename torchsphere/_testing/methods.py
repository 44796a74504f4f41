"""The methods of testing, each with its draw, its cost and its memory."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._base.advice import Advice, Argument
from .._base.progress import Advance, ignore
from .._base.seeds import Seeds
from .._data import bundles
from .._data.rows import Rows
from .._data.sample import Sample, footprint
from .._kernels.bandwidth import BandwidthSet
from .._kernels.parts import Omnibus
from .inputs import Inputs
from .observations import observations
from .options import METHODS as METHODS
from .pvalue import Outcome, Significance
from .refit.bias import unbiased
from .refit.fit import by_refitting, by_symmetrising, fit
from .rotation.groups import group_rotation_test
from .rotation.resamples import rotation_test
from .routes import cost, thresholds
from .routes.route import Method, Route
from .swap.forms import CAPPED_GAIN
from .swap.group_resamples import group_swap_test
from .swap.resamples import swap_test
from .swap.signs import OMNIBUS_SIGNS

_MOST_PARTS = 8  # besides the bandwidths


class _AboutACenter(Method):
    """A method that takes the center as known. Each names the function that tests its sample."""

    test_sample: Callable[[Sample, BandwidthSet, Route, Seeds, Advance], Outcome]

    def test(self, inputs: Inputs, route: Route, advance: Advance) -> Outcome:
        sample, bandwidths = observations(inputs, route)
        return self.test_sample(sample, bandwidths, route, inputs.seeds, advance)


class Swap(_AboutACenter):
    """Rows trade places with their twins."""

    name = "swap"
    test_sample = staticmethod(swap_test)

    def flops(self, route: Route) -> float:
        n, d, sources = route.n, route.size.d, route.sources(route.size.d)
        bands = len(route.options.bandwidth) + len(sources.tiled)
        higher = [part for parts in sources.featured.values() for part in parts if part.degree > 2]
        featured = sum(cost.features(n, part.features.size(d)) for part in higher)
        products = 2.2 * n * route.block * d + cost.PASSES * n * d
        return products + bands * cost.band(n, route.block) + featured

    def numbers_held(self, route: Route, rows: Rows) -> int:
        """Seeds follow the chunks of a batch, so for ζ̂'s sake this allows for any statistic."""
        options, block = route.options, route.block
        folded = min(block, options.fold_size) * min(rows.n, options.fold_size)
        k, swaps = len(options.bandwidth), 2 ** min(rows.n, options.n_resamples.bit_length())
        kernels = max(k * max(options.n_resamples, folded), (k + _MOST_PARTS) * swaps)
        plain = replace(route, statistic=Omnibus.PLAIN).sources(rows.d)
        moments = min(rows.n, OMNIBUS_SIGNS) * sum(kind.size(rows.d) for kind in plain.featured)
        return max(footprint(block, rows), rows.n, kernels // 2, moments // 2)

    def ceiling(self, route: Route) -> float:
        signs = self.signs(route)
        if route.options.symmetry.negates:
            return math.sqrt(signs * (signs - 1) / 2)
        gain = CAPPED_GAIN if route.weighs_norms else 1
        return gain * 3 * signs / math.sqrt(4 * signs + 2)  # the linear terms weigh most

    def shortcuts(self, route: Route) -> list[str]:
        return [] if route.options.compile else [Advice("pass {}", Argument("compile", True))]

    def signs(self, route: Route) -> int:
        return min(route.n_units, route.options.fold_size, OMNIBUS_SIGNS)


class GroupSwap(Swap):
    """Whole groups trade places with their twins, and each resample is studentised."""

    test_sample = staticmethod(group_swap_test)

    def numbers_held(self, route: Route, rows: Rows) -> int:
        return 2 * super().numbers_held(route, rows)

    def ceiling(self, route: Route) -> float:
        signs = self.signs(route)
        return math.sqrt(signs * (signs - 1) / 2)


class Rotation(_AboutACenter):
    """All directions are drawn anew."""

    name = "rotation"
    test_sample = staticmethod(rotation_test)

    def flops(self, route: Route) -> float:
        n, d, k = route.n, route.size.d, len(route.options.bandwidth)
        if pool := route.pool:
            return cost.pool(pool, d) + route.n_resamples * cost.rotation(n, n, 0, k, True)
        return route.n_resamples * cost.rotation(n, route.block, d, k, route.omnibus)

    def numbers_held(self, route: Route, rows: Rows) -> int:
        pool = route.pool
        return max(
            SWAP.numbers_held(route, rows), (1 + len(route.parts)) * pool * max(pool, rows.d)
        )

    def ceiling(self, route: Route) -> float:
        return math.inf

    def shortcuts(self, route: Route) -> list[str]:
        swap = [] if route.omnibus else [Advice("pass {}", Argument("method", "swap"))]
        return [*swap, *super().shortcuts(route)]


class GroupRotation(Rotation):
    """Each group is rotated anew as a whole."""

    takes_blocks = False
    test_sample = staticmethod(group_rotation_test)

    def flops(self, route: Route) -> float:
        n, d, k = route.n, route.size.d, len(route.options.bandwidth)
        sums = n * n * (k + 8 * route.omnibus) * min(route.n_units, bundles.MANY)
        return route.n_resamples * (2 * cost.rotation(n, n, d, k, True) + sums)

    def numbers_held(self, route: Route, rows: Rows) -> int:
        return max(SWAP.numbers_held(route, rows), 24 * min(route.n_units, bundles.MANY) * route.n)

    def ceiling(self, route: Route) -> float:
        return math.sqrt(math.comb(min(route.n_units, bundles.MANY), 2))


class Refit(Method):
    """A rotation test that fits the center or the shape again in each resample."""

    name, allows_for_fit, _resample = "rotation", True, staticmethod(by_refitting)

    def test(self, inputs: Inputs, route: Route, advance: Advance) -> Outcome:
        """The p-value from refits, and then ζ̂ about the fitted center, or of the whitened rows."""
        assert route.estimate is not None
        rows, seeds = inputs.rows, inputs.seeds
        significance, residuals = self._resample(rows, route, seeds, advance)
        if route.options.elliptical:
            if route.is_look:  # which has fitted only a projection of a few rows
                residuals = fit(rows, route.estimate.n, route.options, seeds)
            rows = Rows.of(residuals)
        estimate, _ = route.estimate.method.test(inputs._replace(rows=rows), route.estimate, ignore)
        undrawn = (0, max(0, route.options.n_resamples - route.n_resamples))
        null = torch.nn.functional.pad(significance.null_distribution, undrawn, value=math.nan)
        significance = significance._replace(null_distribution=null, span=rows.d)
        return Outcome(unbiased(estimate, rows, route, seeds), significance)

    def significance(self, inputs: Inputs, route: Route) -> Significance:
        return self._resample(inputs.rows, route, inputs.seeds, ignore)[0]

    def flops(self, route: Route) -> float:
        assert route.estimate is not None
        d, shape = route.size.d, route.options.elliptical
        zeta = route.estimate.flops + shape * cost.first_shape(route.estimate.n, d)
        return zeta + route.n_resamples * cost.refit(route.n, route.projection or d, shape)

    def numbers_held(self, route: Route, rows: Rows) -> int:
        return SWAP.numbers_held(route, rows)

    def ceiling(self, route: Route) -> float:
        """The observed value counts in the standard deviation."""
        return route.n_resamples / math.sqrt(route.n_resamples + 1)


class Symmetrise(Refit):
    """A swap test about an estimated center, with refits for the skew alone."""

    name, _resample = "swap", staticmethod(by_symmetrising)

    def flops(self, route: Route) -> float:
        assert route.estimate is not None
        skew = route.n_resamples * cost.refit(
            min(route.n, thresholds.ROWS_FOR_SKEW), route.size.d, False
        )
        return route.estimate.flops + skew + SWAP.flops(route)

    def ceiling(self, route: Route) -> float:
        return SWAP.ceiling(route)


SWAP, REFIT, SYMMETRISE = Swap(), Refit(), Symmetrise()
METHODS |= {
    ("swap", "rows"): SWAP,
    ("swap", "groups"): GroupSwap(),
    ("rotation", "rows"): Rotation(),
    ("rotation", "groups"): GroupRotation(),
}
