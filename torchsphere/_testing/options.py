"""The options of a test, checked once and against each other."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._base.advice import ANY_SHAPE, DIFFERENCES, MEDIAN, ROTATION, Advice, Argument
from .._base.checks import check_count, check_flag, check_option, check_positive
from .._base.limits import MAX_FOLD_SIZE, MAX_RESAMPLES
from .._data.center import ESTIMATES, Center, parse_center
from .._gradient.learned_bandwidth import FIT_ROWS
from .._kernels.bandwidth import LEARNED, Bandwidth, parse_bandwidths
from .._kernels.kernels import Kernel, parse_kernel
from .._kernels.symmetries import ELLIPTICAL, Symmetry, parse_hypothesis, require_spherical

FOLD_SIZE = 512
# The methods about a known center, by their name and the kind of the units. `methods` lists them.
METHODS: dict[tuple[str, str], Any] = {}
DEFAULTS: dict[str, Any] = {
    "statistic": "auto",
    "method": "auto",
    "symmetry": "spherical",
    "center": None,
    "bandwidth": "multi",
    "kernel": "gaussian",
    "n_resamples": 999,
    "block_size": None,
    "fold_size": FOLD_SIZE,
    "stop_after": None,
    "compile": False,
}


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those arguments of a public function that are options of the test."""
    return {name: arguments[name] for name in DEFAULTS if name in arguments}


class GaussianHypothesis(NamedTuple):
    """The hypothesis N(0, σ²I), for one σ or for any."""

    std: float | None

    def __str__(self) -> str:
        variance = "σ²" if self.std is None else "" if self.std == 1 else f"{self.std:g}²"
        return f"N(0, {variance}I)" + " for some σ" * (self.std is None)


@dataclass(frozen=True)
class Options:
    """What the caller asked for.

    Attributes:
        multi: whether the bandwidths are the default ones.
        gaussian: the hypothesis of `gaussian_test`, if that is the test.
    """

    statistic: str
    method: str
    symmetry: Symmetry
    center: Center
    bandwidth: tuple[Bandwidth, ...]
    kernel: Kernel
    n_resamples: int
    block_size: int | None
    fold_size: int
    stop_after: int | None
    compile: bool
    multi: bool
    gaussian: GaussianHypothesis | None

    @classmethod
    def of(cls, *, gaussian: GaussianHypothesis | None = None, **given: Any) -> "Options":
        """Check and convert the options as `symmetry_test` takes them."""
        if not isinstance(gaussian, GaussianHypothesis | None):
            raise TypeError("gaussian is no option of symmetry_test: call gaussian_test for that")
        if unknown := sorted(given.keys() - DEFAULTS):
            raise TypeError(f"unknown option {unknown[0]!r}: use one of {', '.join(DEFAULTS)}")
        if gaussian is not None and gaussian.std is not None:
            gaussian = GaussianHypothesis(check_positive("std", gaussian.std))
        given = DEFAULTS | given
        methods = dict.fromkeys(["auto", *(name for name, _ in METHODS)])
        block_size, stop_after = given["block_size"], given["stop_after"]
        return cls(
            statistic=check_option("statistic", given["statistic"], ("auto", "omnibus", "zeta")),
            method=check_option("method", given["method"], methods),
            symmetry=parse_hypothesis(given["symmetry"]),
            center=parse_center(given["center"]),
            bandwidth=parse_bandwidths(given["bandwidth"]),
            kernel=parse_kernel(given["kernel"]),
            n_resamples=check_count("n_resamples", given["n_resamples"], 1, MAX_RESAMPLES),
            block_size=None if block_size is None else check_count("block_size", block_size, 2),
            fold_size=check_count("fold_size", given["fold_size"], 2, MAX_FOLD_SIZE),
            stop_after=None if stop_after is None else check_count("stop_after", stop_after),
            compile=check_flag("compile", given["compile"]),
            multi=isinstance(given["bandwidth"], str) and given["bandwidth"] == "multi",
            gaussian=gaussian,
        )

    def __post_init__(self) -> None:
        if self.gaussian and isinstance(self.center, str):
            raise ValueError(
                Advice(
                    "the Gaussian test needs a known mean, got {}: pass it as a vector, or for an "
                    "unknown one test (x[0::2] - x[1::2]) / 2 ** 0.5",
                    Argument("center", self.center),
                )
            )
        zeta = self.statistic == "zeta" or (self.statistic == "auto" and not self.multi)
        if self.elliptical and (zeta or self.learned or self.method not in ("auto", "rotation")):
            raise ValueError(
                Advice(
                    "{} fits the shape again in each resample: leave statistic, method and "
                    "bandwidth at their defaults",
                    ANY_SHAPE,
                )
            )
        if self.differences and self.symmetry.negates:
            raise ValueError(
                Advice(
                    "the difference of two independent rows is always centrally symmetric, so {} "
                    f"could never reject {self.symmetry.name} symmetry: pass the center as a "
                    "vector, or estimate it with {}",
                    DIFFERENCES,
                    MEDIAN,
                )
            )
        refits = self.method == "auto" and (self.elliptical or self.estimates_center)
        if self.method != "rotation" and self.stop_after is not None and not refits:
            raise ValueError(
                Advice(
                    "stop_after applies to {} and to a fitted center or shape: the swap test gets "
                    "all its resamples at once",
                    ROTATION,
                )
            )
        if self.method == "rotation" and self.fold_size != FOLD_SIZE:
            raise ValueError(
                "fold_size applies to method='swap': the rotation test has no swap signs"
            )
        self.check_twins(None)

    def but(self, **changes: Any) -> "Options":
        """The same with some words changed, and checked again."""
        if "symmetry" in changes:
            changes["symmetry"] = parse_hypothesis(changes["symmetry"])
        return replace(self, **changes)

    def check_twins(self, augmented: object) -> None:
        """Refuse twins that the other options leave no place for."""
        if self.elliptical and augmented is not None:
            raise ValueError("symmetry='elliptical' uses no rotated copies: drop augmented")
        if self.method == "rotation" and not self.elliptical:
            require_spherical(self.symmetry, augmented, ROTATION)
        if self.learned:
            require_spherical(self.symmetry, None, Argument("bandwidth", "learned"))
        if augmented is not None and self.differences:
            raise ValueError(
                "center='differences' pairs the rows at random, so augmented cannot match them: "
                "form the differences yourself, and pass them with their rotated copies"
            )

    @property
    def learned(self) -> bool:
        """Whether one bandwidth is fitted on held-out rows."""
        return self.bandwidth[0] is LEARNED

    @property
    def differences(self) -> bool:
        return isinstance(self.center, str) and self.center == "differences"

    @property
    def estimates_center(self) -> bool:
        return isinstance(self.center, str) and self.center in ESTIMATES

    @property
    def shifts(self) -> bool:
        """Whether the center is not the origin, so that zero rows would form a cluster."""
        return bool(self.center.any()) if isinstance(self.center, Tensor) else bool(self.center)

    @property
    def elliptical(self) -> bool:
        return self.symmetry is ELLIPTICAL

    @property
    def least_rows(self) -> int:
        """Two observations to test, and as many to learn from."""
        return 2 * (2 if self.differences else 1) * (2 if self.learned else 1)

    def tested(self, n: int) -> int:
        """How many observations `n` rows leave to test, after pairing and learning."""
        n = n // 2 if self.differences else n
        return n - min(max(2, n // 4), FIT_ROWS) if self.learned else n

    def for_sets(self, which: slice) -> "Options":
        """The options for some of the data sets of a flat batch."""
        center = self.center[which] if isinstance(self.center, Tensor) else self.center
        return replace(self, center=center, bandwidth=tuple(b.sets(which) for b in self.bandwidth))
