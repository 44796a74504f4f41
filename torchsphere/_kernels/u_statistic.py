"""Running sums, of constant size, that give ζ̂ and its standard error.

`estimate` stands for `zeta_hat` in the dense code of docs/method.md.
"""

import torch
from torch import Tensor

SIZE = 5


def summarise(row_sums: Tensor) -> Tensor:
    """Summarise each row's sum of pair terms, `(m, k, blocks, n)`, as `(m, k, SIZE)`.

    With Sᵢ that sum and cᵢ the row's number of partners, these are Σ S, Σ S², Σ cS, Σ c and Σ c².
    Summaries of different blocks add.
    """
    blocks, n = row_sums.shape[-2:]
    total = row_sums.sum((-2, -1))
    pairs = torch.full_like(total, float(blocks * n * (n - 1)))
    squares = row_sums.square().sum((-2, -1))
    return torch.stack([total, squares, (n - 1) * total, pairs, (n - 1) * pairs], -1)


def summarise_groups(sums: Tensor, partners: Tensor) -> Tensor:
    """The same with groups in place of rows: their sums `(m, k, g)`, and their pairs `(g,)`."""
    c = partners.expand_as(sums)
    return torch.stack([sums, sums * sums, c * sums, c, c * c], -1).sum(-2)


def pairs(sums: Tensor) -> Tensor:
    """The number of ordered pairs."""
    return sums[..., 3]


def estimate(sums: Tensor) -> Tensor:
    """ζ̂, the mean term."""
    return sums[..., 0] / pairs(sums)


def standard_error(sums: Tensor) -> Tensor:
    """2 √Σ(Sᵢ − cᵢζ̂)² / Σcᵢ, which for one block is the 2σ/√n of the paper's Theorem 2.4."""
    _, squares, weighted, _, count_squares = sums.unbind(-1)
    zeta = estimate(sums)
    spread = squares.addcmul(zeta, weighted, value=-2).addcmul(zeta**2, count_squares)
    return 2 * spread.clamp(min=0).sqrt() / pairs(sums)
