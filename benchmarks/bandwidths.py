"""The power of ζ̂'s swap test with a learned bandwidth, beside the rules."""

import math

import torch
from torch import Generator, Tensor

import torchsphere as ts
from benchmarks.measure import header, row
from examples.reproduce.laws import Point, sampler

BANDWIDTHS = ("median", "multi", "learned")
POINTS = (
    Point("1a", "origin", 60, 8, 0),
    Point("2a", "origin", 100, 5, 0.3),
    Point("2b", "origin", 100, 5, 0.5),
    Point("3a", "origin", 220, 5, 0),
    Point("3b", "origin", 300, 5, 0),
    Point("3c", "origin", 300, 5, 0),
    Point("4c", "origin", 84, 16, 0),
)


def spokes(count: int, generator: Generator) -> Tensor:
    """Twenty-four directions in the plane: structure finer than "multi" looks for."""
    angle = torch.randint(24, (count,), generator=generator) * math.pi / 12
    angle = angle + 0.03 * torch.randn(count, generator=generator)
    return torch.stack([angle.cos(), angle.sin()], -1)


def main() -> None:
    header("law", "n", *BANDWIDTHS)
    laws = [(f"Example {point.example}", sampler(point), point.n) for point in POINTS]
    for name, law, n in [*laws, ("24 spokes", spokes, 200)]:
        found = [
            ts.power(law, n, statistic="zeta", bandwidth=b, n_resamples=199, generator=0)
            for b in BANDWIDTHS
        ]
        row(name, n, *(f"{result.rate:.3f}" for result in found))


if __name__ == "__main__":
    main()
