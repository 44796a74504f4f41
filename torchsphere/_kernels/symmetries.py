"""Symmetries. Each draws a twin for every row: a randomly transformed copy of it.

A row and its twin are exchangeable if the symmetry holds.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from .._base.advice import Advice
from .._base.checks import check_option
from .._base.lapack import in_own_span, orthonormal
from .._base.numerics import norm
from .._base.seeds import random_integers
from .._data.arrays import Array
from .._data.groups import Numbers, stacks

Draw: TypeAlias = Callable[[Tensor, torch.Generator | None], Tensor]
SymmetryLike: TypeAlias = str | Draw


@dataclass(frozen=True)
class Symmetry:
    """A null hypothesis.

    Attributes:
        draw: maps rows `(..., n, d)` and a generator to their twins.
        draw_whole: the same for groups `(..., size, d)`, each of which is transformed as one.
        weight: what turns the discrepancy between rows and twins into ζ.
        unit: whether the rows are scaled to unit length first.
        negates: whether the twin is always −x.
        fixes: whether a row that is not zero can be its own twin.
    """

    name: str
    draw: Draw
    draw_whole: Draw | None = None
    weight: float = 1.0
    unit: bool = False
    negates: bool = False
    fixes: bool = False

    def draw_groups(self, x: Tensor, groups: Numbers | Array, generator: torch.Generator) -> Tensor:
        """The twins of rows `(..., n, d)` that belong to the `groups` with these numbers."""
        assert self.draw_whole is not None
        groups = groups if isinstance(groups, Numbers) else Numbers.of(groups, x)
        twins = x.new_empty(*x.shape[:-2], x.shape[-2] + 1, x.shape[-1])
        for stack in stacks(groups, x[..., 0, :].numel()):
            stack.put(twins, self.draw_whole(stack.take(x), generator))
        return twins[..., :-1, :]


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal noise with no zero row. A seed gives the same values in every dtype."""
    noise = torch.empty(x.shape, dtype=torch.float32, device=x.device).normal_(generator=generator)
    noise[..., 0].add_(1e-15)
    return noise.to(x.dtype)


def with_radii(r: Tensor, noise: Tensor) -> Tensor:
    """The rows of `noise`, scaled to the lengths `r`."""
    return noise * (r / norm(noise))[..., None]


def _rotate(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return with_radii(norm(x), gaussian_like(x, generator))


def _rotate_whole(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Keep the inner products, in a random frame of no more vectors than there are rows."""
    coordinates = in_own_span(x.mT).mT
    frame = orthonormal(gaussian_like(x[..., : x.shape[-1], :], generator).mT)
    return coordinates @ frame.mT


def _negate(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return -x


def _flip(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return x * gaussian_like(x, generator).sign()


def _flip_whole(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return x * gaussian_like(x[..., :1, :], generator).sign()


def _permute(x: Tensor, generator: torch.Generator | None) -> Tensor:
    keys = random_integers(0, 2**62, x.shape, generator, x.device)
    return x.gather(-1, keys.argsort())


def _permute_whole(x: Tensor, generator: torch.Generator | None) -> Tensor:
    keys = random_integers(0, 2**62, x[..., :1, :].shape, generator, x.device)
    return x.take_along_dim(keys.argsort(), -1)


# The paper's twin for central symmetry is ±x, so half the twins would equal their rows and tell
# nothing. Taking −x always, at a quarter of the weight, estimates the same ζ from every row.
SYMMETRIES = {
    symmetry.name: symmetry
    for symmetry in (
        Symmetry("spherical", _rotate, _rotate_whole),
        Symmetry("central", _negate, _negate, weight=0.25, negates=True),
        Symmetry("angular", _negate, _negate, weight=0.25, unit=True, negates=True),
        Symmetry("coordinate", _flip, _flip_whole, fixes=True),
        Symmetry("exchangeable", _permute, _permute_whole, fixes=True),
    )
}
ELLIPTICAL = Symmetry("elliptical", _rotate)  # the twins are those of the whitened rows


def parse_hypothesis(symmetry: SymmetryLike) -> Symmetry:
    """`parse_symmetry` for a test, which can also fit a shape."""
    return ELLIPTICAL if symmetry == ELLIPTICAL.name else parse_symmetry(symmetry)


def parse_symmetry(symmetry: SymmetryLike) -> Symmetry:
    """A symmetry by its name, or from the user's own function that draws twins."""
    if symmetry == ELLIPTICAL.name:
        raise ValueError("symmetry='elliptical' fits a linear map, which only symmetry_test does")
    if not callable(symmetry):
        otherwise = "'elliptical' in a test, or a function (x, generator) that transforms rows"
        return SYMMETRIES[check_option("symmetry", symmetry, SYMMETRIES, otherwise)]
    try:
        inspect.signature(symmetry).bind(None, None)
    except TypeError:
        raise TypeError(
            "a symmetry function must take two arguments, the rows and a torch.Generator"
        ) from None

    return Symmetry("custom", functools.partial(_draw_with, symmetry), fixes=True)


def _draw_with(function: Draw, x: Tensor, generator: torch.Generator | None) -> Tensor:
    """The user's function sees plain rows, and a copy of them, in case it works in place."""
    rows = x.reshape(-1, x.shape[-1]).clone()
    twins = function(rows, generator)
    if not isinstance(twins, Tensor) or twins.shape != rows.shape:
        got = tuple(twins.shape) if isinstance(twins, Tensor) else type(twins).__name__
        raise ValueError(
            f"the symmetry function must return a tensor of shape {tuple(rows.shape)}, "
            f"one transformed copy of each row, got {got}"
        )
    return twins.to(x).reshape(x.shape)


def same_lengths(x: Tensor, twins: Tensor, slack: float = 1e-6) -> bool:
    """Whether the twins could be orthogonal images of the rows, allowing for half precision."""
    return torch.allclose(norm(twins), norm(x), rtol=2e-2, atol=slack)


def require_spherical(symmetry: Symmetry, augmented: object, option: object) -> None:
    """Refuse twins of any other kind where all directions are averaged over."""
    if symmetry.name != "spherical":
        raise ValueError(
            Advice(
                "{} averages over all directions, so it applies to spherical symmetry only, not "
                "{}: leave it at its default",
                option,
                symmetry.name,
            )
        )
    if augmented is not None:
        raise ValueError(f"{option} draws no copies, so augmented would be ignored: drop either")
