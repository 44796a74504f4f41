"""The parts of a statistic. Each is a kernel that sees one cause of asymmetry."""

import functools
import math
from typing import NamedTuple

from torch import Tensor

from .gegenbauer import coefficients, harmonics
from .harmonics import Axes, Features, Offset, Spread

FINER = "finer"
NAMES = ("offset", "spread", "axes", FINER)
_FEATURES: dict[object, Features] = {1: Offset(), 2: Spread(), "axes": Axes()}
_LEAST_WEIGHT = 0.1
_WIDEST_SKEW, _WIDEST_ADDED, WIDEST_SHARP = 32, 96, 256  # the gain falls with the dimension


class Term(NamedTuple):
    """wᵢ wⱼ times the Gegenbauer polynomial of the cosine whose leading coefficient is 1."""

    degree: int
    weights: Tensor | None


class Part(NamedTuple):
    """The kernel wᵢ wⱼ Pₗ(uᵢ·uⱼ), between rows with the directions u and the weights w.

    A row's scale is `level` + `tilt` · t, where t rises with the rank of its norm. The screen takes
    that as the weight, and the test its l-th power. No rotation changes it, so both stay exact.

    Attributes:
        name: the cause that a result reports it under.
        degree: l, or 0 for a kernel of another kind.
        share: how much its z-score counts in the statistic.
    """

    name: str
    degree: int = 0
    share: float = 1.0
    level: float = 1.0
    tilt: float = 0.0

    @property
    def has_features(self) -> bool:
        return (self.degree or self.name) in _FEATURES

    @property
    def features(self) -> Features:
        """What gives its sum over all pairs in linear time, from the scaled directions."""
        return _FEATURES[self.degree or self.name]

    def variance(self, d: int) -> float:
        """That of its kernel between uniform directions at weight 1, or 0 if that is not known."""
        if self.degree:
            return monic_variance(self.degree, d)
        return self.features.variance(d) if self.has_features else 0.0

    def scale(self, t: Tensor | None) -> Tensor | None:
        """`None` if it is the same for all rows."""
        if t is None or not self.tilt:
            return None
        return t.mul(self.tilt).add_(self.level).clamp_(min=_LEAST_WEIGHT) if self.level else t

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


def monic_variance(degree: int, d: int) -> float:
    """That of a `Term` without weights."""
    return 1 / (harmonics(degree, d) * coefficients(degree, d)[degree] ** 2)


# In high dimensions the widest kernel repeats the offset, so spread counts twice to match.
OFFSET, SPREAD, AXES = PLAIN = (Part("offset", 1), Part("spread", 2, 2.0), Part("axes"))
RADIAL = Part(FINER)  # the test's kernel, at one bandwidth


@functools.lru_cache
def default_parts(d: int, sharp: bool, dependent: float) -> tuple[tuple[Part, ...], Part]:
    """The parts of the omnibus statistic, and that of each bandwidth.

    Longer rows show an offset or a stretch more clearly, which the `sharp` parts make use of. Their
    scale is about a Gaussian's norm, with t the normal score of the rank. `dependent` is the
    share of the rows that are not the first of their group.
    """
    if not sharp:
        return PLAIN, RADIAL
    # Dependence inside a group hides an offset more than it hides the other causes.
    tilt, offset = 1 / math.sqrt(2 * d), 1 + 1.25 * dependent
    if d > _WIDEST_ADDED:  # weights on the spread take no further kernel
        return (OFFSET, SPREAD._replace(tilt=tilt), AXES), RADIAL
    parts = [
        Part("offset", 1, 0.9 * offset),
        Part("offset", 1, 0.7 * offset, tilt=tilt),
        Part("spread", 2, 0.4),
        Part("spread", 2, 1.5, tilt=tilt),
        AXES,
        Part(FINER, 1, 0.5, level=0, tilt=1),
        Part(FINER, 4, 0.5),
    ]
    if d <= _WIDEST_SKEW:
        parts.append(Part(FINER, 3, min(1.5, 9 / d), tilt=tilt))
    return tuple(parts), Part(FINER, share=0.25)
