"""Laws with the faults that embeddings have. Each draws `(sets, n, d)`."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_DISTORTION = 0.035  # ‖Σ − I‖² / d, at which Bingham's test needs about 150 rows


class Law(NamedTuple):
    name: str
    d: int
    change: Callable[[Tensor], Tensor]  # what is done to Gaussian rows
    rotated: bool = False
    heavy: bool = False

    def __str__(self) -> str:
        return f"{self.name}, d = {self.d}" + ", rotated" * self.rotated + ", t₃" * self.heavy

    def draw(self, sets: int, n: int) -> Tensor:
        x = self.change(torch.randn(sets, n, self.d))
        if self.heavy:
            x = x / torch.randn(sets, n, 3).square().mean(-1, keepdim=True).sqrt()
        return x @ _rotation(self.d) if self.rotated else x


@functools.cache
def _rotation(d: int) -> Tensor:
    rotation: Tensor = torch.linalg.qr(torch.randn(d, d)).Q
    return rotation


def _first(x: Tensor, count: int = 1) -> Tensor:
    return (torch.arange(x.shape[-1]) < count).float()


def offset(x: Tensor) -> Tensor:
    return x + _first(x) * math.sqrt(0.025 * math.sqrt(x.shape[-1]))


def stretch(x: Tensor) -> Tensor:
    return x * (1 + _first(x) * math.sqrt(_DISTORTION * x.shape[-1])).sqrt()


def decay(x: Tensor) -> Tensor:
    return x * torch.linspace(0, -math.sqrt(3 * _DISTORTION), x.shape[-1]).exp()


def lost(x: Tensor) -> Tensor:
    return x * (1 - _first(x, round(_DISTORTION * x.shape[-1])))


def clusters(x: Tensor) -> Tensor:
    """Clusters at both ends of every axis, so the mean and the covariance are a sphere's."""
    axis = torch.nn.functional.one_hot(torch.randint(x.shape[-1], x.shape[:-1]), x.shape[-1])
    return x + 1.5 * math.sqrt(x.shape[-1]) * axis * torch.randn_like(x[..., :1]).sign()


def lopsided(x: Tensor) -> Tensor:
    """The directions are uniform, but the rows in one half-space are longer."""
    return x * torch.where(x[..., :1] > 0, 2, 1)


def long_rows_stretched(x: Tensor) -> Tensor:
    """A tenth of the rows are long, and only they are stretched."""
    long = torch.rand_like(x[..., :1]) < 0.1
    return torch.where(long, 1.3 * x * (1 + 2 * _first(x)), x)


SPHERICAL = [Law("spherical", 256, torch.clone), Law("spherical", 256, torch.clone, heavy=True)]
FAULTY = [
    *(
        Law(name, d, change, rotated=True, heavy=heavy)
        for name, change in (
            ("offset", offset),
            ("one direction stretched", stretch),
            ("decaying spectrum", decay),
            ("lost directions", lost),
        )
        for d, heavy in ((64, False), (256, True), (768, False))
    ),
    Law("binary", 256, torch.sign),
    Law("saturated", 256, lambda x: (3 * x).tanh()),
    Law("sparse", 256, lambda x: x * (torch.rand_like(x) < 0.1)),
    Law("uniform cube", 256, lambda x: (x / math.sqrt(2)).erf()),
    Law("uniform cube", 256, lambda x: (x / math.sqrt(2)).erf(), rotated=True),
    Law("one rogue coordinate", 768, lambda x: x * (1 + 4 * _first(x))),
    Law("clusters", 64, clusters, rotated=True),
    Law("longer in a half-space", 64, lopsided, rotated=True),
    Law("long rows stretched", 64, long_rows_stretched, rotated=True),
]
