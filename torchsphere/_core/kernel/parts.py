"""The parts of a statistic. Each is a kernel that sees one cause of asymmetry."""

from typing import NamedTuple

from .harmonics import Axes, Features, Offset, Spread

FINER = "finer"
_FEATURES = {1: Offset(), 2: Spread(), "axes": Axes()}


class Part(NamedTuple):
    """The kernel wᵢ wⱼ Pₗ(uᵢ·uⱼ), between rows with the directions u and the weights w.

    A weight is `level` + `tilt` · t, where t rises with the rank of the row's norm. No rotation
    changes it, so any weights leave a test exact.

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
    def features(self) -> Features:
        """What gives its sum over all pairs in linear time."""
        return _FEATURES[self.degree or self.name]

    def variance(self, d: int) -> float:
        """That of its kernel between uniform directions at weight 1, or 0 if that is not known."""
        return 0.0 if self == RADIAL else self.features.variance(d)


# In high dimensions the widest kernel repeats the offset, so spread counts twice to match.
OFFSET, SPREAD, AXES = PLAIN = (Part("offset", 1), Part("spread", 2, 2.0), Part("axes"))
RADIAL = Part(FINER)  # the test's kernel, at one bandwidth
