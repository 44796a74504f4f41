"""The methods of testing, each with its draw, its cost and its memory."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._base.advice import Advice, Argument
from .._base.progress import Advance, ignore
from .._data.rows import Rows
from .._data.sample import footprint
from .gaussian import Lengths
from .inputs import Inputs
from .observations import observations
from .pvalue import Outcome, Ranking
from .refit.bias import unbiased
from .refit.fit import ROWS_FOR_SKEW, by_refitting, by_symmetrising, fit
from .rotation.pool import pool_size
from .rotation.resamples import rotation_test
from .routes import cost
from .routes.route import Method, Route
from .swap.forms import SHARP_GAIN
from .swap.kernels import Kernels
from .swap.resamples import swap_test
from .swap.signs import OMNIBUS_SIGNS


class Swap(Method):
    """Rows trade places with their twins."""

    name = "swap"

    def test(self, inputs: Inputs, route: Route, advance: Advance) -> Outcome:
        return _about_a_center(
            functools.partial(swap_test, units=inputs.units), inputs, route, advance
        )

    def flops(self, route: Route) -> float:
        return cost.swap(route.n, route.block, route.size.d, len(route.options.bandwidth))

    def numbers_held(self, route: Route, rows: Rows) -> int:
        options, block = route.options, route.block
        folded = min(block, options.fold_size) * min(rows.n, options.fold_size)
        kernels = len(options.bandwidth) * max(options.n_resamples, folded)
        # Seeds follow the chunks of a batch, so ζ̂ must not depend on the sharp parts through this.
        plain = Kernels.of(replace(route, sharp=False), rows.d)
        features = sum(kind.size(rows.d) for kind in plain.featured)
        moments = min(rows.n, OMNIBUS_SIGNS) * features
        return max(footprint(block, rows), rows.n, kernels // 2, moments // 2)

    def ceiling(self, route: Route) -> float:
        signs = self.signs(route)
        if route.options.symmetry.negates:
            return math.sqrt(signs * (signs - 1) / 2)
        gain = SHARP_GAIN if route.sharp else 1
        return gain * 3 * signs / math.sqrt(4 * signs + 2)  # the linear terms weigh most

    def shortcuts(self, route: Route) -> list[str]:
        return [] if route.options.compile else [Advice("pass {}", Argument("compile", True))]

    def signs(self, route: Route) -> int:
        return min(route.size.groups or route.n, route.options.fold_size, OMNIBUS_SIGNS)


class GroupSwap(Swap):
    """Whole groups trade places with their twins, and each resample is studentised."""

    def numbers_held(self, route: Route, rows: Rows) -> int:
        return 2 * super().numbers_held(route, rows)

    def ceiling(self, route: Route) -> float:
        signs = self.signs(route)
        return math.sqrt(signs * (signs - 1) / 2)


class Rotation(Method):
    """All directions are drawn anew."""

    name = "rotation"

    def test(self, inputs: Inputs, route: Route, advance: Advance) -> Outcome:
        return _about_a_center(rotation_test, inputs, route, advance)

    def flops(self, route: Route) -> float:
        n, d, k = route.n, route.size.d, len(route.options.bandwidth)
        if pool := pool_size(route):
            return cost.pool(pool, d) + route.n_resamples * cost.rotation(n, n, 0, k, True)
        return route.n_resamples * cost.rotation(n, route.block, d, k, route.omnibus)

    def numbers_held(self, route: Route, rows: Rows) -> int:
        pool = pool_size(route)
        return max(SWAP.numbers_held(route, rows), pool * max(pool, rows.d))

    def ceiling(self, route: Route) -> float:
        return math.inf

    def shortcuts(self, route: Route) -> list[str]:
        swap = [] if route.omnibus else [Advice("pass {}", Argument("method", "swap"))]
        return [*swap, *super().shortcuts(route)]


class Refit(Method):
    """A rotation test that fits the center or the shape again in each resample."""

    name, allows_for_fit, _resample = "rotation", True, staticmethod(by_refitting)

    def test(self, inputs: Inputs, route: Route, advance: Advance) -> Outcome:
        """The p-value from refits, and then ζ̂ about the fitted center, or of the whitened rows."""
        assert route.estimate is not None
        rows, seeds = inputs.rows, inputs.seeds
        ranking, residuals = self._resample(rows, route, seeds, advance)
        if route.options.elliptical:
            if route.is_look:  # which has fitted only a projection of a few rows
                residuals = fit(rows, route.estimate.n, route.options, seeds)
            rows = Rows.of(residuals)
        estimate, _ = route.estimate.method.test(inputs._replace(rows=rows), route.estimate, ignore)
        undrawn = (0, max(0, route.options.n_resamples - route.n_resamples))
        null = torch.nn.functional.pad(ranking.null_distribution, undrawn, value=math.nan)
        ranking = ranking._replace(null_distribution=null, rank=rows.d)
        return Outcome(unbiased(estimate, rows, route, seeds), ranking)

    def ranking(self, inputs: Inputs, route: Route) -> Ranking:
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
        skew = route.n_resamples * cost.refit(min(route.n, ROWS_FOR_SKEW), route.size.d, False)
        return route.estimate.flops + skew + SWAP.flops(route)

    def ceiling(self, route: Route) -> float:
        return SWAP.ceiling(route)


SWAP, GROUP_SWAP, ROTATION = Swap(), GroupSwap(), Rotation()
REFIT, SYMMETRISE = Refit(), Symmetrise()


def _about_a_center(
    test: Callable[..., Outcome], inputs: Inputs, route: Route, advance: Advance
) -> Outcome:
    """Center the rows, choose the bandwidths and `test`. For a Gaussian, join the radii's part."""
    options, seeds = route.options, inputs.seeds
    lengths = Lengths.of(inputs.rows, options.center) if options.gaussian else None
    sample, bank = observations(inputs, route, lengths.by_rank() if lengths else None)
    estimate, ranking = test(sample, bank, route, seeds, advance)
    if options.gaussian and lengths:
        ranking = lengths.join(ranking, options.gaussian.std, route.n_resamples, seeds)
    return Outcome(estimate, ranking)
