"""The options of a test, checked once and against each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..base.checks import check_count, check_flag, check_option, check_positive
from ..base.limits import MAX_FOLD_SIZE, MAX_RESAMPLES
from ..base.pickling import plain
from ..data.center import ESTIMATES, Center, parse_center
from ..gradient.learned_bandwidth import FIT_ROWS
from ..kernel.bandwidth import LEARNED, MULTI, Bandwidth, parse_bandwidths
from ..kernel.kernels import Kernel, parse_kernel
from ..kernel.symmetries import (
    ELLIPTICAL,
    Symmetry,
    parse_hypothesis,
    require_spherical,
)

FOLD_SIZE = 512


class Gaussian(NamedTuple):
    """The hypothesis N(0, σ²I), for one σ or for any."""

    std: float | None

    def __str__(self) -> str:
        variance = "σ²" if self.std is None else "" if self.std == 1 else f"{self.std:g}²"
        return f"N(0, {variance}I)" + " for some σ" * (self.std is None)


def _option(default: object, parse: Callable[..., Any], *bounds: Any) -> Any:
    """A field of `Options`: what it is if left out, and what checks and converts it."""
    return field(metadata={"default": default, "parse": parse, "bounds": bounds})


def _unnamed(parse: Callable[[Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: parse(value)


def _count_or_none(name: str, value: Any, least: int) -> int | None:
    return None if value is None else check_count(name, value, least)


@dataclass(frozen=True)
class Options:
    """What the caller asked for. A new option is a line here, and its name in public signatures."""

    statistic: str = _option("auto", check_option, ("auto", "omnibus", "zeta"))
    method: str = _option("auto", check_option, ("auto", "swap", "rotation"))
    symmetry: Symmetry = _option("spherical", _unnamed(parse_hypothesis))
    center: Center = _option(None, _unnamed(parse_center))
    bandwidth: tuple[Bandwidth, ...] = _option("multi", _unnamed(parse_bandwidths))
    kernel: Kernel = _option("gaussian", _unnamed(parse_kernel))
    n_resamples: int = _option(999, check_count, 1, MAX_RESAMPLES)
    block_size: int | None = _option(None, _count_or_none, 2)
    fold_size: int = _option(FOLD_SIZE, check_count, 2, MAX_FOLD_SIZE)
    stop_after: int | None = _option(None, _count_or_none, 1)
    compile: bool = _option(False, check_flag)
    gaussian: Gaussian | None = None  # only `gaussian_test` sets it

    @classmethod
    def of(cls, gaussian: Gaussian | None = None, **given: Any) -> "Options":
        """Take the options as `symmetry_test` does."""
        rules = {f.name: f.metadata for f in fields(cls) if f.metadata}
        if unknown := sorted(given.keys() - rules):
            raise TypeError(f"unknown option {unknown[0]!r}: use one of {', '.join(rules)}")
        if gaussian is not None and gaussian.std is not None:
            gaussian = Gaussian(check_positive("std", gaussian.std))
        return cls(
            gaussian=gaussian,
            **{
                name: rule["parse"](name, given.get(name, rule["default"]), *rule["bounds"])
                for name, rule in rules.items()
            },
        )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a function's arguments that are options of the test."""
        return {
            f.name: plain(arguments[f.name])
            for f in fields(cls)
            if f.metadata and f.name in arguments
        }

    def __post_init__(self) -> None:
        if self.gaussian and isinstance(self.center, str):
            raise ValueError(
                f"the Gaussian test needs a known mean, got center={self.center!r}: pass it as a "
                "vector, or for an unknown one test (x[0::2] - x[1::2]) / 2 ** 0.5"
            )
        zeta = self.statistic == "zeta" or (self.statistic == "auto" and not self.multi)
        if self.elliptical and (zeta or self.learned or self.method == "swap"):
            raise ValueError(
                "symmetry='elliptical' refits the shape on fresh directions: leave statistic, "
                "method and bandwidth at their defaults"
            )
        if self.differences and self.symmetry.negates:
            raise ValueError(
                "the difference of two independent rows is always centrally symmetric, so "
                f"center='differences' could never reject {self.symmetry.name} symmetry: "
                "pass the center as a vector, or estimate it with center='median'"
            )
        refits = self.method == "auto" and (self.elliptical or self.estimates_center)
        if self.method != "rotation" and self.stop_after is not None and not refits:
            raise ValueError(
                "stop_after applies to method='rotation' and to a fitted center or shape: the swap "
                "test gets all its resamples from one matrix product"
            )
        if self.method == "rotation" and self.fold_size != FOLD_SIZE:
            raise ValueError("fold_size applies to method='swap': the rotation test has no fold")
        self.check_twins(None)

    def check_twins(self, augmented: object) -> None:
        """Refuse twins that the other options leave no place for."""
        if self.elliptical and augmented is not None:
            raise ValueError("symmetry='elliptical' uses no twins: drop augmented")
        if self.method == "rotation" and not self.elliptical:
            require_spherical(self.symmetry, augmented, "method='rotation'")
        if self.learned:
            require_spherical(self.symmetry, None, "bandwidth='learned'")
        if augmented is not None and self.differences:
            raise ValueError(
                "center='differences' pairs the rows at random, so augmented cannot match them: "
                "form the differences yourself, and pass them with their twins"
            )

    @property
    def multi(self) -> bool:
        """Whether the bandwidths are the default ones."""
        return list(map(id, self.bandwidth)) == list(map(id, MULTI))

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
