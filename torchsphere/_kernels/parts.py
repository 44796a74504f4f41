"""The statistic as one table. Each part is a kernel that sees one cause of asymmetry."""

import enum
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .gegenbauer import coefficients, harmonics
from .harmonics import FEATURES, Features

_LEAST_SCALE = 0.1


class Omnibus(enum.Flag):
    """The statistics that a part can belong to."""

    PLAIN = enum.auto()  # of directions alone
    WIDE = enum.auto()  # the same, but that the spread weighs the rows by their norms
    WEIGHTED = enum.auto()  # with all the parts that do
    TESTS = PLAIN | WIDE | WEIGHTED
    STREAM = enum.auto()  # as `PLAIN`, but stored states hold its sums, so its parts cannot change
    REFITS = enum.auto()  # in place of the bandwidths, where a fit is repeated
    SCREEN = enum.auto()


class Circumstance(enum.Flag):
    """What can rule a part out."""

    NONE = 0
    FITTED_CENTER = enum.auto()
    FITTED_SHAPE = enum.auto()
    NEGATED = enum.auto()  # each twin is −x
    DIFFERENCES = enum.auto()  # which are symmetric about the origin, so have no odd degrees


class Cause(NamedTuple):
    """What a result reports, and what that means. It is not looked for `unless` it can show."""

    name: str
    meaning: str
    unless: Circumstance = Circumstance.NONE


class Entry(NamedTuple):
    """A line of the table.

    Attributes:
        kernel: a degree of Gegenbauer's polynomials of the cosine; "axes"; "narrow", which is an
            exponential of the cosine; or "bandwidths", for the test's own kernel at each.
        weight: how much its z-score counts. It may depend on d, and on the share of the rows that
            are not the first of their group. At 0 the part is left out.
        by_norm: from d, the base and the slope of each row's scale: see `Part`.
    """

    cause: Cause
    kernel: int | str
    weight: float | Callable[[int, float], float] = 1.0
    belongs: Omnibus = Omnibus.TESTS
    by_norm: Callable[[int], tuple[float, float]] = lambda d: (1.0, 0.0)


def _like_a_gaussian_norm(d: int) -> tuple[float, float]:
    """Longer rows show an offset or a stretch more clearly."""
    return 1.0, 1 / math.sqrt(2 * d)


def _long_against_short(d: int) -> tuple[float, float]:
    return 0.0, 1.0


def _raised_in_groups(weight: float) -> Callable[[int, float], float]:
    """Dependence inside a group hides an offset more than it hides the other causes."""
    return lambda d, dependent: weight * (1 + 1.25 * dependent)


def _in_few_dimensions(d: int, dependent: float) -> float:
    return min(1.5, 9 / d) if d <= 32 else 0


_OFFSET = Cause("offset", "a common direction", Circumstance.FITTED_CENTER)
_SPREAD = Cause(
    "spread",
    "stretched, lost or correlated dimensions",
    Circumstance.FITTED_SHAPE | Circumstance.NEGATED,
)
_AXES = Cause(
    "axes",
    "outsized, dead, binary, saturated or sparse coordinates, or a cause above",
    Circumstance.FITTED_SHAPE,
)
_FINER = Cause("finer", "clusters, corners, skew, or a strong cause above")
_STRETCH = Cause("spread", "a stretched or flattened axis")

TABLE = [
    Entry(_OFFSET, 1, 1.0, Omnibus.PLAIN | Omnibus.WIDE | Omnibus.STREAM),
    Entry(_OFFSET, 1, _raised_in_groups(0.9), Omnibus.WEIGHTED),
    Entry(_OFFSET, 1, _raised_in_groups(0.7), Omnibus.WEIGHTED, _like_a_gaussian_norm),
    # In high dimensions the widest bandwidth repeats the offset, so spread counts twice to match.
    Entry(_SPREAD, 2, 2.0, Omnibus.PLAIN | Omnibus.STREAM),
    Entry(_SPREAD, 2, 2.0, Omnibus.WIDE, _like_a_gaussian_norm),
    Entry(_SPREAD, 2, 0.4, Omnibus.WEIGHTED),
    Entry(_SPREAD, 2, 1.5, Omnibus.WEIGHTED, _like_a_gaussian_norm),
    Entry(_AXES, "axes", 1.0, Omnibus.TESTS | Omnibus.STREAM),
    Entry(_FINER, 1, 0.5, Omnibus.WEIGHTED, _long_against_short),
    Entry(_FINER, 4, 0.5, Omnibus.WEIGHTED),
    Entry(_FINER, 3, _in_few_dimensions, Omnibus.WEIGHTED, _like_a_gaussian_norm),
    Entry(_FINER, "bandwidths", 1.0, Omnibus.PLAIN | Omnibus.WIDE | Omnibus.STREAM),
    Entry(_FINER, "bandwidths", 0.25, Omnibus.WEIGHTED),
    Entry(_FINER, 3, 1.0, Omnibus.REFITS),
    Entry(_FINER, 4, 1.0, Omnibus.REFITS),
    Entry(_FINER, "narrow", 1.0, Omnibus.REFITS),
    # These slopes are those of a Gaussian's norms and squared norms, to first order.
    Entry(_OFFSET, 1, 0.10, Omnibus.SCREEN),
    Entry(_OFFSET, 1, 0.25, Omnibus.SCREEN, lambda d: (1.0, 2.4 / math.sqrt(d))),
    Entry(_STRETCH, 2, 0.10, Omnibus.SCREEN),
    Entry(_STRETCH, 2, 0.25, Omnibus.SCREEN, lambda d: (1.0, min(2, 4.8 / math.sqrt(d)))),
    Entry(Cause("skew", "skew, or an odd number of lobes"), 3, 0.1, Omnibus.SCREEN),
    Entry(Cause("corners", "corners, or pairs of opposite lobes"), 4, 0.1, Omnibus.SCREEN),
    Entry(
        Cause("norms", "longer rows toward one side"), 1, 0.1, Omnibus.SCREEN, _long_against_short
    ),
]


class Term(NamedTuple):
    """wᵢ wⱼ times the Gegenbauer polynomial of the cosine whose leading coefficient is 1."""

    degree: int
    weights: Tensor | None


class Part(NamedTuple):
    """An `Entry` for one test. At degree l it is the kernel wᵢ wⱼ Pₗ(uᵢ·uⱼ) of the directions u.

    A row's scale is `norm_base` + `norm_slope` · t, where t rises with its norm. The screen takes
    that as w, and the test its l-th power. No rotation changes it, so both stay exact.
    """

    name: str
    kernel: int | str
    weight: float = 1.0
    norm_base: float = 1.0
    norm_slope: float = 0.0

    @property
    def degree(self) -> int:
        """0 for a kernel of another kind."""
        return self.kernel if isinstance(self.kernel, int) else 0

    @property
    def has_features(self) -> bool:
        """Those of degree 3 are of the weighted kernel only: see `terms`."""
        return self.kernel in FEATURES and (self.degree != 3 or bool(self.norm_slope))

    @property
    def features(self) -> Features:
        """What gives its sum over all pairs in linear time, from the scaled directions."""
        return FEATURES[self.kernel]

    def variance(self, d: int) -> float:
        """That of its kernel between uniform directions at w = 1, or 0 if that is not known."""
        if self.kernel == "axes":  # two coordinates' polynomials have the correlation Pₗ(0)
            return 3 * d + d * (d - 1) * (1 / (d - 1) ** 2 + 9 / (d * d - 1) ** 2)
        return monic_variance(self.degree, d) if self.degree else 0.0

    def scale(self, t: Tensor | None) -> Tensor | None:
        """`None` if it is the same for all rows."""
        if t is None or not self.norm_slope:
            return None
        if not self.norm_base:
            return t
        return t.mul(self.norm_slope).add_(self.norm_base).clamp_(min=_LEAST_SCALE)

    def terms(self, t: Tensor | None, d: int) -> list[Term]:
        """The test's kernel. A weighted degree 3 is Mardia's skewness of the rows √d · scale · u.

        That is their third Hermite kernel, which also has a term of degree 1.
        """
        if (scale := self.scale(t)) is None:
            return [Term(self.degree, None)]
        weights = scale**self.degree
        if self.degree != 3:
            return [Term(self.degree, weights)]
        radial = weights.sub(scale, alpha=1 + 2 / d).mul_(math.sqrt(3 / (d + 2)))
        return [Term(3, weights), Term(1, radial)]


class PartSources(NamedTuple):
    """The parts of a statistic by where their sums come from: the tiles, or features."""

    bandwidths: tuple[Part, ...]
    tiled: list[Part]
    featured: dict[Features, list[Part]]

    @property
    def all(self) -> tuple[Part, ...]:
        return (*self.bandwidths, *self.tiled, *itertools.chain(*self.featured.values()))

    def polynomials(self, scores: Tensor | None, d: int) -> list[list[Term]]:
        return [part.terms(scores, d) for part in self.tiled]

    def scales(self, kind: Features, scores: Tensor | None) -> Tensor | None:
        """Those of the parts with these features, `(m, parts, ...)`. A plain part has none."""
        if scores is None or not any(part.norm_slope for part in self.featured[kind]):
            return None
        each = (part.scale(scores) for part in self.featured[kind])
        return torch.stack([torch.ones_like(scores) if x is None else x for x in each], 1)


OFFSET, SPREAD, AXES = Part("offset", 1), Part("spread", 2), Part("axes", "axes")
RADII = "radii"  # the name of the part that the Gaussian test adds


def parts_of(
    statistic: Omnibus, d: int, dependent: float = 0.0, given: Circumstance = Circumstance.NONE
) -> tuple[Part, ...]:
    """Those of one statistic that the `given` circumstances leave."""
    parts = []
    for cause, kernel, weight, belongs, by_norm in TABLE:
        if belongs & statistic and not cause.unless & given:
            weight = weight(d, dependent) if callable(weight) else weight
            part = Part(cause.name, kernel, weight, *by_norm(d))
            if weight and not (Circumstance.DIFFERENCES in given and part.degree % 2):
                parts.append(part)
    return tuple(parts)


def meanings(statistic: Omnibus = Omnibus.TESTS) -> dict[str, str]:
    """Those of the causes by name, in the order in which a result lists them."""
    return {entry.cause.name: entry.cause.meaning for entry in TABLE if entry.belongs & statistic}


def monic_variance(degree: int, d: int) -> float:
    """That of a `Term` without weights."""
    return 1 / (harmonics(degree, d) * coefficients(degree, d)[degree] ** 2)
