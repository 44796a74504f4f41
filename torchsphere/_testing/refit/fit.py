"""Fit the rows, and rank them among refitted resamples."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.advice import ANY_SHAPE, Advice
from ..._base.numerics import in_units_of, radii, widen
from ..._base.progress import Advance, share_of
from ..._base.seeds import Seeds
from ..._data.arrays import narrowest, resolution
from ..._data.center import spatial_median
from ..._data.rows import Rows
from ..._data.standardise import Model, in_span
from ..._kernels.bandwidth import MULTI, RULES, choose_bandwidths
from ..._kernels.parts import Omnibus, parts_of
from ..._kernels.symmetries import gaussian_like
from ..options import Options
from ..pvalue import Significance, Statistic, joined, significance_of
from ..routes import thresholds
from ..routes.route import Route
from ..swap.resamples import swap_test
from ..units.rows import ROWS
from .resamples import refit_test


class NoShapeError(ValueError):
    """The rows are too few, or too alike, to fit a shape to."""


def by_refitting(
    rows: Rows, route: Route, seeds: Seeds, advance: Advance
) -> tuple[Significance, Tensor]:
    """Rank the statistic among refitted resamples. Also return the residuals that were tested."""
    residuals = fit(rows, route.n, route.options, seeds, route.projection)
    model, kernels = model_of(route.options), (*route.parts, *parts_of(Omnibus.REFITS, rows.d))
    return refit_test(residuals, model, kernels, route, rows.ranks, seeds, advance), residuals


def model_of(options: Options) -> Model:
    """A symmetric law's mean is its spatial median, which keeps the level for all radii."""
    return Model(options.estimates_center, options.elliptical)


def by_symmetrising(
    rows: Rows, route: Route, seeds: Seeds, advance: Advance
) -> tuple[Significance, Tensor]:
    """Swap the directions of all rows, half of them negated, and refit a few rows for their skew.

    The two see even and odd degrees, which are independent in large samples.
    """
    sample = ROWS.sample(rows, "median", seeds, shuffle=True)
    sample = replace(sample, unit=True, alternate=True)
    lengths = widen(torch.ones(rows.m, 1, device=rows.device))
    bandwidths = choose_bandwidths(route.options.kernel, MULTI, lengths, rows.d)
    half = share_of(advance, 0.5)
    even = swap_test(sample, bandwidths, route, seeds.branch("even"), half)[1]

    (skew,) = (part for part in parts_of(Omnibus.REFITS, rows.d) if part.degree == 3)

    def join(odd: Statistic, null: Tensor) -> Significance:
        parts = even.parts | {skew.name: even.parts[skew.name].maximum(odd.zscore[:, 0])}
        value, null = joined(even.statistic, odd.value[:, 0]), joined(even.null_distribution, null)
        return significance_of(value, null, parts, stop_after=route.stop_after)

    residuals = fit(rows, min(rows.n, thresholds.ROWS_FOR_SKEW), route.options, seeds)
    route = replace(route, n_resamples=even.null_distribution.shape[-1])
    model = model_of(route.options)
    return refit_test(residuals, model, [skew], route, rows.ranks, seeds, half, join), residuals


def fit(
    rows: Rows, used: int, options: Options, seeds: Seeds, projection: int | None = None
) -> Tensor:
    """The residuals of `used` random observations, fitted as closely as rounding allows."""
    model = model_of(options)
    known = None if model.center else options.center
    sample = ROWS.sample(rows, known, seeds, shuffle=used < options.tested(rows.n))
    x = sample.read(slice(0, used), widen)
    if projection:
        generator = seeds.generator("projection", x.device)
        x = x @ gaussian_like(x[0, :1].T.expand(-1, projection), generator)
    if model.center:  # by way of a row, so that constant columns become exactly zero
        x = x - x[:, :1]
        x = x - spatial_median(Rows.of(x))[:, None]
    if model.shape:
        x = in_span(x, resolution(narrowest(rows.take(slice(0, min(rows.n, 64))))))
        _check_span(rows, x, options)
    x = model.residuals(rescaled(x, x.dtype), 1e-4, 300)
    return rows.ranks.first(rescaled(x, rows.dtype))


def fewest_for_a_shape(d: int) -> int:
    return 2 * d + 8


def rescaled(x: Tensor, dtype: torch.dtype) -> Tensor:
    return in_units_of(RULES["median"](radii(x), x.shape[-1]), x, dtype)


def _check_span(rows: Rows, x: Tensor, options: Options) -> None:
    n, span = x.shape[1:]
    dimensions = rows.d if span >= n - 1 else span  # so few rows cannot show their span
    needed = fewest_for_a_shape(dimensions) * (1 + options.differences)
    if rows.n < needed:
        raise NoShapeError(
            Advice(
                f"{{}} needs at least {needed:,} rows to fit a shape in {dimensions:,} dimensions, "
                f"got {rows.n:,}: use more rows or fewer columns",
                ANY_SHAPE,
            )
        )
    if span < 2:
        raise NoShapeError(
            Advice(
                f"the rows span {span} of their {rows.d} dimensions, and {{}} needs 2: the "
                "embeddings have collapsed",
                ANY_SHAPE,
            )
        )
