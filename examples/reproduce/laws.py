"""The points in the paper's figures, and a sampler for the law behind each."""

import csv
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor

Sampler = Callable[[int, Generator], Tensor]

PUBLISHED_REPETITIONS = 1000
_CENTERS = {"origin": None, "spatial median": "median", "differences": "differences"}
_FREEDOM = {"a": None, "b": 1, "c": 4}  # Gaussian, Cauchy and t₄


class Point(NamedTuple):
    """One setting. `parameter` is ρ in Example 2 and γ in Table 1."""

    example: str
    centering: str
    n: int
    d: int
    parameter: float

    @property
    def center(self) -> str | None:
        return _CENTERS[self.centering]


def published() -> dict[Point, dict[str, float]]:
    """The paper's rejection rates at each point, for "proposed" and for its rivals."""
    rates: dict[Point, dict[str, float]] = {}
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            parameter = float(row["rho"] or row["gamma"] or 0)
            point = Point(row["example"], row["center"], int(row["n"]), int(row["d"]), parameter)
            rates.setdefault(point, {})[row["test"]] = float(row["rejection_rate"])
    return rates


def sampler(point: Point) -> Sampler:
    """A function `(count, generator)` that draws rows from the law of a simulated point."""
    return functools.partial(_draw, point)


def _draw(point: Point, count: int, generator: Generator) -> Tensor:
    d, (number, letter) = point.d, (point.example[0], point.example[-1])
    normal = torch.randn(count, d, generator=generator)

    def uniform(columns: int = 1) -> Tensor:
        return torch.rand(count, columns, generator=generator)

    if number in "12":
        x = correlated(normal, point.parameter)
        if (freedom := _FREEDOM[letter]) is not None:
            chi = torch.randn(count, freedom, generator=generator).norm(dim=1, keepdim=True)
            x = x * math.sqrt(freedom) / chi.clamp(min=1e-9)
        return x
    if number == "3":
        return _not_elliptic(letter, normal, uniform)
    if number == "4":
        normal[:, 0] *= d ** (0.5 if letter == "a" else 0.25)
        return normal
    if number in "56":
        return correlated(_planar(letter, normal, uniform), 0.5 if number == "6" else 0)
    contaminated = uniform() < 5 * point.n ** (point.parameter - 0.5)  # Table 1
    return torch.where(contaminated, correlated(normal, 0.5), normal)


def correlated(x: Tensor, rho: float) -> Tensor:
    """`x` times the symmetric root of (1 − ρ)I + ρ11ᵀ."""
    mean = x.mean(1, keepdim=True)
    return math.sqrt(1 - rho) * (x - mean) + math.sqrt(1 + (x.shape[1] - 1) * rho) * mean


def _not_elliptic(letter: str, normal: Tensor, uniform: Callable[..., Tensor]) -> Tensor:
    d = normal.shape[1]
    if letter == "a":  # on the surface of a cube
        y = 2 * uniform(d) - 1
        return (9 + uniform()) * y / y.abs().amax(1, keepdim=True)
    if letter == "b":  # on the surface of a cross-polytope
        y = normal.sign() * -(1 - uniform(d)).log()
        return (9 + uniform()) * y / y.abs().sum(1, keepdim=True)
    if letter == "c":  # uniform directions, with a radius that depends on the orthant
        u = torch.nn.functional.normalize(normal)
        reach = torch.where(u[:, :2].prod(1) > 0, 10, torch.where(u[:, 2:].prod(1) > 0, 50, 100))
        return reach[:, None] * uniform() * u
    means = torch.where(uniform() < 0.5, 1, (-1) ** torch.arange(d))  # four clusters
    return normal + torch.where(uniform() < 0.5, means, -means)


def _planar(letter: str, normal: Tensor, uniform: Callable[..., Tensor]) -> Tensor:
    if letter == "a":
        return normal
    if letter == "b":  # outside the unit disc, ‖x‖² − 1 is still exponential
        squared = 1 - 2 * (1 - uniform()).log()
    else:  # uniform on one of two rings
        inner = torch.where(uniform() < 0.5, 2, 10)
        squared = inner**2 + uniform() * (2 * inner + 1)
    return squared.sqrt() * torch.nn.functional.normalize(normal)
