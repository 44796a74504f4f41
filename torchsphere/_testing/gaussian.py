"""The Gaussian test: a test of symmetry, and a part for whether the radii follow σ times a χ law.

Under N(0, σ²I) the sorted radii are independent of the directions, and of which row has which
radius. The other parts see only those two, so joining their resamples with fresh radii keeps the
level exact. The radii of a group depend on each other, so only one of them is scored.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._base.numerics import radii, widen
from .._base.progress import Advance
from .._base.seeds import Seeds
from .._data.arrays import Array
from .._data.rows import Rows
from .._kernels.parts import RADII
from .inputs import Inputs
from .pvalue import Outcome, Significance, joined, significance_of
from .routes.route import Route

_SHAPE_ROWS, _FEWEST_FOR_A_SHAPE = 512, 8
_DRAWS_AT_ONCE = 4096
_SMALLEST_TAIL = 1e-300


def test(inputs: Inputs, route: Route, advance: Advance) -> Outcome:
    """Test the directions at fixed lengths, and then join the true lengths' part."""
    assert route.options.gaussian is not None
    lengths, std = Lengths.of(inputs.rows, route.options.center), route.options.gaussian.std
    estimate, others = route.method.test(
        inputs._replace(lengths=lengths.in_order()), route, advance
    )
    scored = inputs.units.independent_rows(inputs.seeds)
    return Outcome(estimate, lengths.join(others, std, route.n_resamples, scored, inputs.seeds))


class Lengths(NamedTuple):
    """The rows' distances from their center, `(m, n)`, over all ranks."""

    r: Tensor
    d: int

    @classmethod
    def of(cls, rows: Rows, center: object) -> "Lengths":
        origin = center[:, None] if isinstance(center, Tensor) else 0
        r = rows.per_row(lambda piece: radii(widen(piece) - origin))
        if rows.ranks.size > 1:
            r = torch.cat(rows.ranks.concatenate(r[..., None]), 1)[..., 0]
        return cls(r, rows.d)

    def in_order(self) -> Tensor:
        """Fixed lengths, about the quantiles of χ, in the order of the true ones."""
        n, spread = self.r.shape[1], 2 / (9 * self.d)
        normal = special.ndtri((np.arange(n) + 0.5) / n)
        squares = self.d * np.maximum(1 - spread + normal * spread**0.5, 0.05) ** 3
        return (
            torch.from_numpy(np.sqrt(squares))
            .to(self.r.dtype)
            .to(self.r.device)[self.r.argsort().argsort()]
        )

    def join(
        self,
        significance: Significance,
        std: float | None,
        count: int,
        scored: Array | slice,
        seeds: Seeds,
    ) -> Significance:
        """The significance of the other parts, with this one added from the `scored` rows."""
        rng, null = seeds.on_the_host(RADII), significance.null_distribution
        if significance.exhaustive:  # draw from the few swaps that there are
            null = null[
                :, torch.from_numpy(rng.integers(null.shape[1], size=count)).to(null.device)
            ]
        r = self.r.numpy(force=True).astype(np.float64)
        order = rng.permutation(np.arange(r.shape[1])[scored])
        largest = np.maximum(r.max(1, keepdims=True), _SMALLEST_TAIL)
        squares = (r / largest) ** 2
        with np.errstate(all="ignore"):
            scores = (
                _free_scores(squares[:, order], self.d)
                if std is None
                else _scores(r[:, order] / std, self.d)
            )
            variation = squares.std(1, ddof=1) / squares.mean(1) / (2 / self.d) ** 0.5
        fitted = largest[:, 0] * np.sqrt(squares.mean(1) / self.d)
        z, fitted_std, radial_variation = (
            torch.from_numpy(x).to(null.dtype).to(null.device)
            for x in (
                _zscores(scores, std is not None, count, rng),
                fitted,
                np.nan_to_num(variation),
            )
        )
        value = joined(significance.statistic, z[:, 0])
        parts = significance.parts | {RADII: z[:, 0]}
        joint = significance_of(value, joined(null, z[:, 1:]), parts)
        return joint._replace(fitted_std=fitted_std, radial_variation=radial_variation)


def _scores(r: Array, d: int) -> Array:
    """Independent standard normal numbers, if the radii follow χ."""
    return _normal(special.chdtr(d, r * r), special.chdtrc(d, r * r))


def _free_scores(squares: Array, d: int) -> Array:
    """The same for any σ: each square's share of the sum so far has a beta law of its own."""
    sums, earlier = squares.cumsum(1), np.arange(1, squares.shape[1]) * d / 2
    below = special.betainc(d / 2, earlier, squares[:, 1:] / sums[:, 1:])
    return _normal(below, special.betainc(earlier, d / 2, sums[:, :-1] / sums[:, 1:]))


def _normal(below: Array, above: Array) -> Array:
    tail = np.fmax(np.minimum(below, above), _SMALLEST_TAIL)
    return np.asarray(special.ndtri(tail) * np.where(below > above, -1, 1))


def _zscores(scores: Array, known: bool, count: int, rng: np.random.Generator) -> Array:
    """The z-score and its resamples `(m, 1 + count)`, from the scores' mean, variance and shape.

    For normal scores these three are independent, and the first two can be drawn directly.
    """
    m, n = scores.shape

    def beside(observed: Array, drawn: Array) -> Array:
        return np.concatenate([observed[:, None], np.broadcast_to(drawn, (m, count))], 1)

    terms = []
    if known or n < 2:
        terms.append(beside(scores.mean(1) * n**0.5, rng.normal(size=(m, count))))
    if n > 1:
        squares = beside(scores.var(1) * n, rng.chisquare(n - 1, (m, count)))
        terms.append(_as_normal(squares, n - 1))
    if n >= _FEWEST_FOR_A_SHAPE:
        few = min(n, _SHAPE_ROWS)
        sizes = np.diff([*range(0, count, _DRAWS_AT_ONCE), count])
        drawn = np.concatenate([_misfit(rng.normal(size=(size, few))) for size in sizes])
        misfit = beside(_misfit(scores[:, :few]), drawn)
        terms.append(np.maximum(_standardised(misfit), 0))
    return _as_normal(np.square(terms).sum(0), len(terms))


def _misfit(scores: Array) -> Array:
    """The log of Cramér and von Mises' distance of standardised scores from the normal law."""
    n = scores.shape[1]
    uniform = special.ndtr(np.sort(_standardised(scores)))
    return np.asarray(np.log(((uniform - (np.arange(n) + 0.5) / n) ** 2).sum(1) + 1 / (12 * n)))


def _standardised(x: Array) -> Array:
    deviation = np.maximum(x.std(1, keepdims=True), _SMALLEST_TAIL)
    return np.asarray((x - x.mean(1, keepdims=True)) / deviation)


def _as_normal(squares: Array, freedom: int) -> Array:
    """χ² as a z-score, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * freedom)
    return np.asarray((np.cbrt(squares / freedom) - 1 + spread) / spread**0.5)
