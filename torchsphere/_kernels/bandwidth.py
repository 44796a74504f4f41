"""Bandwidths. Every rule looks at the radii alone, which swaps and rotations leave unchanged."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_count, check_option, check_positive
from .._base.limits import MAX_BANDWIDTH_RATIO, MAX_BANDWIDTHS
from .._base.numerics import norm
from .._base.workspace import settings
from .._data.arrays import as_tensor, broadcasts
from .kernels import Kernel

BandwidthLike: TypeAlias = float | str | Tensor
BandwidthsLike: TypeAlias = BandwidthLike | Sequence[BandwidthLike]

_WIDE = 0.3


def median_radius(r: Tensor) -> Tensor:
    """The root of the median non-zero r², or 0 if there is none. It never waits for the device."""
    n = r.shape[-1]
    ends = 2 * n - 1 - r.count_nonzero(-1)  # the first non-zero one's place plus the last one's
    middle = torch.stack([ends, ends + 1], -1) // 2
    low, high = r.sort().values.gather(-1, middle.clamp(max=n - 1)).unbind(-1)
    return high * ((1 + (low / high.masked_fill(high == 0, 1)) ** 2) / 2).sqrt()


def _median_rule(r: Tensor, d: int) -> Tensor:
    typical = median_radius(r)
    return (typical / math.sqrt(2)).masked_fill(typical == 0, 1)


def _paper_rule(r: Tensor, d: int) -> Tensor:
    return r.new_full(r.shape[:-1], math.sqrt(d))


RULES: dict[str, Callable[[Tensor, int], Tensor]] = {"median": _median_rule, "paper": _paper_rule}


@dataclass(frozen=True)
class Bandwidth:
    """σ as a multiple of a rule, of a number, or of a tensor over the data sets."""

    base: str | float | Tensor
    factor: float | Tensor = 1.0

    @classmethod
    def of(cls, value: Any, otherwise: str = "a positive number") -> "Bandwidth":
        if isinstance(value, Bandwidth):
            return value
        if isinstance(value, str):
            return cls(check_option("bandwidth", value, RULES, otherwise))
        if not isinstance(value, Tensor | np.ndarray):
            return cls(check_positive("bandwidth", value))
        sigma = as_tensor(value, "bandwidth")
        if sigma.device.type == "cpu" and not torch.compiler.is_compiling():
            _check_values(sigma)
        return cls(sigma)

    def sigma(self, r: Tensor, d: int) -> Tensor:
        """σ for data sets with radii `r`, of shape `(..., n)`."""
        batch = tuple(r.shape[:-1])
        if isinstance(self.base, str):
            sigma = RULES[self.base](r, d)
        elif isinstance(self.base, Tensor):
            sigma = _expanded(self.base, batch).to(r)
            sigma = torch.where(sigma > 0, sigma, math.nan)
        else:
            sigma = r.new_full(batch, self.base)
        if isinstance(self.factor, Tensor):
            return sigma * self.factor.to(r)
        return sigma if self.factor == 1 else sigma * self.factor

    @property
    def follows_data(self) -> bool:
        """Whether σ is known, before any data is seen, to be on the scale of the rows."""
        plain = isinstance(self.base, str) and isinstance(self.factor, float)
        return plain and self.base == "median"

    def sets(self, which: slice) -> "Bandwidth":
        """The bandwidth for some of the data sets of a flat batch."""
        return Bandwidth(self.base[which], self.factor) if isinstance(self.base, Tensor) else self


LEARNED = Bandwidth("learned")  # stands in until σ has been fitted
MULTI = tuple(Bandwidth("median", factor) for factor in (1.0, 0.5, 0.25))


def follow_data(rules: Sequence[Bandwidth]) -> bool:
    """Whether these are "median" or "multi", which need no check against the data."""
    return (
        bool(rules) and all(r.follows_data for r in rules) and tuple(rules) == MULTI[: len(rules)]
    )


def parse_bandwidths(value: Any) -> tuple[Bandwidth, ...]:
    """One or several bandwidths for a test."""
    if isinstance(value, str) and value in ("multi", "learned"):
        return MULTI if value == "multi" else (LEARNED,)
    if isinstance(value, Sequence) and not isinstance(value, str):
        check_count("the number of bandwidths", len(value), 1, MAX_BANDWIDTHS)
        return tuple(Bandwidth.of(one) for one in value)
    return (Bandwidth.of(value, "'multi', 'learned', a positive number, or a list of bandwidths"),)


def fit_bandwidths(given: Sequence[Bandwidth], batch: tuple[int, ...]) -> tuple[Bandwidth, ...]:
    """Flatten tensors over the batch. One with a dimension to spare holds several bandwidths."""
    fitted = []
    for one in given:
        if not isinstance(one.base, Tensor):
            fitted.append(one)
            continue
        sigma = one.base.detach()
        _check_values(sigma)
        several = sigma.unbind(-1) if sigma.ndim == len(batch) + 1 else [sigma]
        fitted += [Bandwidth(_expanded(s, batch).reshape(-1), one.factor) for s in several]
    check_count("the number of bandwidths", len(fitted), 1, MAX_BANDWIDTHS)
    return tuple(fitted)


def resolve(bandwidths: Sequence[Bandwidth], r: Tensor, d: int) -> Tensor:
    """σ for each data set and bandwidth, `(m, k)`."""
    sigma = torch.stack([bandwidth.sigma(r, d) for bandwidth in bandwidths], -1).detach()
    _check_values(sigma)
    if (sigma.amax(-1) / sigma.amin(-1)).max() > MAX_BANDWIDTH_RATIO:
        raise ValueError(
            f"the bandwidths differ by more than a factor of {MAX_BANDWIDTH_RATIO:g}: "
            "choose them on the scale of the data"
        )
    return sigma


def needs_expm1(r: Tensor, sigma: Tensor) -> Tensor:
    """Whether typical kernel values are so near 1 that K − 1 keeps more digits than K."""
    return median_radius(r.detach()) < _WIDE * sigma.detach()


def unless_none(use_expm1: Tensor) -> Tensor | None:
    """`None` if no data set needs it, which spares every tile a second exponential.

    Only the host's own memory is looked at, so no accelerator is waited for.
    """
    if settings(use_expm1.device).few_calls or torch.compiler.is_compiling():
        return use_expm1
    tracing = torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
    with contextlib.suppress(RuntimeError):  # under `vmap` and for fake tensors there is no value
        return use_expm1 if tracing or use_expm1.any() else None
    return use_expm1


def _expanded(sigma: Tensor, batch: tuple[int, ...]) -> Tensor:
    if sigma.numel() == 1:
        sigma = sigma.reshape(())
    if not broadcasts(sigma, batch):
        raise ValueError(
            f"a bandwidth tensor must hold one value, or one for each data set {batch}, got shape "
            f"{tuple(sigma.shape)}. To test at several bandwidths, pass a list"
        )
    return sigma.expand(batch)


def _check_values(sigma: Tensor) -> None:
    bad = ~((sigma > 0) & sigma.isfinite())
    if bad.any():
        raise ValueError(f"bandwidth must be positive and finite, got {sigma[bad][0].item()}")


@dataclass(frozen=True)
class BandwidthSet:
    """One kernel at k bandwidths for each of m data sets.

    Attributes:
        sigma: the bandwidths, `(m, k)`.
        use_expm1: where the kernel is so wide that K − 1 is used in place of K, `(m, k)`.
        halving: whether each bandwidth is half the one before, as with one alone, and none is wide.
        norm_scores: for rows in the `unit`, if some parts are weighted.
    """

    kernel: Kernel
    sigma: Tensor
    use_expm1: Tensor
    halving: bool
    norm_scores: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(
        cls, kernel: Kernel, sigma: Tensor, use_expm1: Tensor, rules: Sequence[Bandwidth] = ()
    ) -> "BandwidthSet":
        """If the `rules` behind `sigma` tell whether it is halving, the device is not asked."""
        halving = follow_data(rules) or bool(
            (sigma[:, :-1] == 2 * sigma[:, 1:]).all() & ~use_expm1.any()
        )
        return cls(kernel, sigma, use_expm1, halving)

    def __len__(self) -> int:
        return self.sigma.shape[1]

    @functools.cached_property
    def unit(self) -> Tensor:
        """The bandwidth that the rows are divided by: the widest."""
        return self.sigma.amax(-1)

    def scores(self, z: Tensor) -> Tensor | None:
        """What the parts' weights follow, for rows `(m, ..., d)`."""
        return None if self.norm_scores is None else self.norm_scores(norm(z))

    def sets(self, which: Tensor) -> "BandwidthSet":
        """The bandwidths of some data sets."""
        return BandwidthSet(self.kernel, self.sigma[which], self.use_expm1[which], self.halving)

    def each(self) -> list[tuple[Tensor, Tensor | None]]:
        """For each bandwidth, how many times it fits in the unit, and its wide sets if any."""
        zooms = (self.unit[:, None] / self.sigma).unbind(-1)
        needed = [False] * len(self) if self.halving else self.use_expm1.any(0).tolist()
        return [(zoom, self.use_expm1[:, k] if needed[k] else None) for k, zoom in enumerate(zooms)]

    def values(self, q: Tensor) -> Iterator[Tensor]:
        """The kernel at each bandwidth, from the scaled squared distances `(m, count, a, b)`."""
        for zoom, use_expm1 in self.each():
            yield self.kernel(q * zoom.square().to(q.dtype).view(-1, 1, 1, 1), use_expm1)


def choose_bandwidths(
    kernel: Kernel, rules: Sequence[Bandwidth], r: Tensor, d: int
) -> BandwidthSet:
    """Apply the rules to data sets with radii `(m, n)`."""
    if follow_data(rules):
        first = rules[0].sigma(r, d)
        sigma = torch.stack([first, *(first * rule.factor for rule in rules[1:])], -1)
        return BandwidthSet.of(kernel, sigma, torch.zeros_like(sigma, dtype=torch.bool), rules)
    sigma = resolve(rules, r, d)
    return BandwidthSet.of(kernel, sigma, needs_expm1(r[:, None], sigma))
