"""Latents with unit variances, and the fixed nonlinear maps through which they are observed."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

CORRELATION = 0.95  # of a view with its latents
COUPLINGS = 4
_FREEDOM = 5  # of the heavy-tailed latents


def gaussian(n: int, d: int) -> Tensor:
    return torch.randn(n, d)


def bounded(n: int, d: int) -> Tensor:
    """Uniform in a ball."""
    directions = torch.nn.functional.normalize(torch.randn(n, d))
    return math.sqrt(d + 2) * torch.rand(n, 1) ** (1 / d) * directions


def heavy_tailed(n: int, d: int) -> Tensor:
    """Student's t."""
    chi_squared = torch.randn(n, _FREEDOM).square().sum(1, keepdim=True)
    return torch.randn(n, d) * ((_FREEDOM - 2) / chi_squared).sqrt()


def parabola(z: Tensor) -> Tensor:
    return torch.stack([z[..., 0], z[..., 1] + z[..., 0] ** 2], -1)


def spiral(z: Tensor) -> Tensor:
    """Each point is turned by the angle π‖z‖."""
    point = torch.view_as_complex(z)
    return torch.view_as_real(point * torch.exp(1j * math.pi * point.abs()))


def wave(z: Tensor) -> Tensor:
    return torch.stack([z[..., 0] + (1.5 * z[..., 1]).sin(), z[..., 1]], -1)


def couplings(z: Tensor) -> Tensor:
    """Each half of the coordinates in turn is shifted by a function of the other half."""
    first, second = z.chunk(2, -1)
    for matrix in _coupling_matrices(first.shape[-1]):
        first, second = second + (first @ matrix).tanh(), first
    return torch.cat([first, second], -1)


@functools.cache
def _coupling_matrices(size: int) -> Tensor:
    noise = torch.randn(COUPLINGS, size, size, generator=torch.Generator().manual_seed(0))
    rotations: Tensor = torch.linalg.qr(noise).Q
    return 2 * rotations


class World(NamedTuple):
    d: int
    latents: Callable[[int, int], Tensor]
    observe: Callable[[Tensor], Tensor]
    steps: int = 1500

    def __str__(self) -> str:
        return f"{self.observe.__name__}, {self.latents.__name__.replace('_', '-')}, d = {self.d}"

    def two_views(self, n: int) -> Tensor:
        """Observations `(2, n, d)` of the same latents, each with noise of its own."""
        noise = math.sqrt(1 - CORRELATION**2) * torch.randn(2, n, self.d)
        return self.observe(CORRELATION * self.latents(n, self.d) + noise)


WORLDS = {
    str(world): world
    for world in (
        World(2, gaussian, parabola),
        World(2, gaussian, spiral, steps=3000),
        World(2, bounded, wave),
        World(2, heavy_tailed, wave),
        World(4, gaussian, couplings),
        World(8, gaussian, couplings),
        World(8, bounded, couplings),
        World(8, heavy_tailed, couplings),
        World(16, gaussian, couplings, steps=2500),
        World(32, gaussian, couplings, steps=2500),
    )
}
