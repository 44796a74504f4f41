"""Sums over the pairs among the first n directions of a data set, for every n at once.

Kₗ is Nₗ Pₗ(u·v). A weight that is linear in a row's place i needs three sums over the pairs i ≠ j:
of Kₗ, of (i + j) Kₗ / 2, and of i j Kₗ. They are in the order of `SUMS`.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._base.constants import constants
from .._data.arrays import Array
from .._kernels.gegenbauer import DEGREES, coefficients, harmonics
from .._pairs.totals import earlier_height, totals_of_earlier_rows

WEIGHTED_DEGREES = (1, 2)
# Each sum's degree, and how many of the two rows' places it is weighted by:
SUMS = (
    *((degree, 0) for degree in DEGREES),
    *((degree, k) for k in (1, 2) for degree in WEIGHTED_DEGREES),
)
_MOST_DIMENSIONS = 5  # beyond them there are too many harmonics, and the pairs are quicker


def kernel_coefficients(d: int) -> Array:
    """`(4, 5)`: each Kₗ by its coefficients of 1, c, …, c⁴."""
    return np.array([coefficients(degree, d, harmonics(degree, d)) for degree in DEGREES])


def third_moments(d: int) -> Array:
    """E Kₗ³ between two independent uniform directions, `(4,)`."""
    powers = np.arange(13)
    of_cosine = special.poch(0.5, powers / 2) / special.poch(d / 2, powers / 2) * (1 - powers % 2)
    cubes = [np.convolve(np.convolve(k, k), k) for k in kernel_coefficients(d)]
    return np.asarray(np.array(cubes) @ of_cosine)


def numbers_held(n: int, d: int, device: torch.device) -> int:
    """About how many numbers `prefix_sums` holds for each data set."""
    if d <= _MOST_DIMENSIONS:
        return 3 * n * sum(harmonics(degree, d) for degree in DEGREES)
    return n * (d + 3 * earlier_height(n, device))


def flops(n: int, d: int) -> float:
    """For drawing and summing one data set, at the rate of `slowness.SECOND`."""
    return n * (
        1500 * d + min(1200 * sum(harmonics(degree, d) for degree in DEGREES), n * (250 + 1.5 * d))
    )


def prefix_sums(u: Tensor) -> Tensor:
    """`(len(SUMS), m, n)`, for directions `(m, n, d)`. Places count from 0."""
    return _by_harmonics(u) if u.shape[-1] <= _MOST_DIMENSIONS else _by_pairs(u)


def _by_harmonics(u: Tensor) -> Tensor:
    """In linear time: Σᵢⱼ Kₗ is the squared norm of the summed harmonics, and has Nₗ for i = j."""
    (_, n, d), counts = u.shape, [harmonics(degree, u.shape[-1]) for degree in DEGREES]
    anchors, to_harmonics, by_degree = _harmonic_basis(d, u.device)
    places = torch.arange(n, dtype=u.dtype, device=u.device)
    features = to_harmonics @ (anchors @ u.mT).add_(1).square_().square_()  # (m, harmonics, n)
    low = counts[0] + counts[1]
    placed, plain = (features[:, :low] * places).cumsum_(-1), features.cumsum_(-1)
    mixed = by_degree[:2, :low] @ (placed * plain[:, :low])
    sums = [by_degree @ plain.square_(), mixed, by_degree[:2, :low] @ placed.square_()]
    own = [counts[degree - 1] * (places**k).cumsum(0) for degree, k in SUMS]
    return (torch.cat(sums, 1) - torch.stack(own)).transpose(0, 1)


@constants
def _harmonic_basis(d: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Anchors a, the map from the values (1 + a·u)⁴ to the harmonics of u, and their degrees.

    For enough anchors, those functions span all polynomials of degree 4 on the sphere.
    """
    counts = [harmonics(degree, d) for degree in DEGREES]
    anchors = np.random.default_rng(0).normal(size=(3 * (1 + sum(counts)) // 2, d))
    anchors /= np.linalg.norm(anchors, axis=1, keepdims=True)
    cosines, at_anchors = anchors @ anchors.T, []
    for kernel, count in zip(kernel_coefficients(d), counts, strict=True):
        values, vectors = np.linalg.eigh(np.polyval(kernel[::-1], cosines))
        at_anchors.append(vectors[:, -count:] * np.sqrt(values[-count:]))
    to_harmonics = np.hstack(at_anchors).T @ np.linalg.pinv((1 + cosines) ** 4, 1e-11)
    by_degree = np.repeat(np.eye(len(counts)), counts, axis=1)
    arrays = (anchors, to_harmonics, by_degree)
    first, second, third = (torch.tensor(x, dtype=torch.float32, device=device) for x in arrays)
    return first, second, third


def _by_pairs(u: Tensor) -> Tensor:
    """Each row j adds its pairs with the rows i < j, from the powers of their cosines."""
    m, n, d = u.shape
    places = torch.arange(n, dtype=u.dtype, device=u.device)
    weights = torch.stack([torch.ones_like(places), places], 1)
    powers = u.new_empty(5, m, n, 2)  # Σᵢ cᵏ and Σᵢ i cᵏ
    powers[0] = weights.cumsum(0) - weights
    for k in (0, 1):  # degree 1 needs no pairs
        weighted = u * weights[:, k, None]
        powers[1, ..., k] = ((weighted.cumsum(1) - weighted) * u).sum(-1)
    squares, placed_squares, cubes, fourths = totals_of_earlier_rows(u)
    powers[2, ..., 0], powers[2, ..., 1] = squares, placed_squares
    powers[3], powers[4] = cubes[..., None], fourths[..., None]  # which no part weighs by place
    plain, placed = torch.tensordot(_coefficients(d, u.device), powers, 1).unbind(-1)
    added = [2 * plain, placed[:2] + places * plain[:2], 2 * places * placed[:2]]
    return torch.cat(added).cumsum(-1)


@constants
def _coefficients(d: int, device: torch.device) -> Tensor:
    return torch.tensor(kernel_coefficients(d), dtype=torch.float32, device=device)
