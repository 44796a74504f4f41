"""Reconstructions of the three tests that the paper compares with. None is its authors' code.

Each takes centered data sets `(m, n, d)` and returns their p-values.
"""

import math

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor
from torch.nn.functional import normalize


def optimal_transport(x: Tensor) -> Tensor:
    """After Huang and Sen (2023): the directions, weighted by χ scores of their radii's ranks."""
    _, n, d = x.shape
    scores = torch.as_tensor(stats.chi.ppf(np.arange(1, n + 1) / (n + 1), d))
    ranks = x.norm(dim=-1).argsort().argsort()
    w = (scores[ranks, None] * normalize(x, dim=-1)).sum(1) / math.sqrt(n)
    return torch.as_tensor(stats.chi2.sf(w.square().sum(-1).numpy(), d))


def diks_tong(x: Tensor, n_resamples: int, generator: Generator) -> Tensor:
    """After Diks and Tong (1999): Σ exp(−4‖xᵢ − xⱼ‖²), ranked among fresh directions.

    The sum is taken in logarithms, as it underflows in high dimensions. A data set stops once 5%
    of the resamples have reached it, so only p-values up to 0.05 are exact.
    """
    pvalues = []
    for rows in x.float():
        r = rows.norm(dim=-1, keepdim=True)
        observed, reached, drawn = _log_closeness(rows[None]), 1, 0
        while drawn < n_resamples and reached <= 0.05 * (n_resamples + 1):
            count = min(n_resamples - drawn, 50, 1 + 2**19 // len(rows) ** 2)
            fresh = r * normalize(torch.randn(count, *rows.shape, generator=generator), dim=-1)
            reached, drawn = reached + int((_log_closeness(fresh) >= observed).sum()), drawn + count
        pvalues.append(reached / (n_resamples + 1))
    return torch.tensor(pvalues, dtype=torch.float64)


def _log_closeness(x: Tensor) -> Tensor:
    squares = x.square().sum(-1, keepdim=True)
    ones = torch.ones_like(squares)
    left = torch.cat([2 * x, -squares, -ones], -1) * (4 / math.log(2))
    bits = left @ torch.cat([x, ones, squares], -1).mT
    bits.diagonal(dim1=1, dim2=2).fill_(-math.inf)
    top = bits.amax((1, 2), keepdim=True)
    return bits.sub_(top).clamp_(min=-100).exp2_().sum((1, 2)).log2() + top.flatten()


def projection_pursuit(x: Tensor, generator: Generator) -> Tensor:
    """After Fang, Zhu and Bentler (1993): the least Wilcoxon statistic between two projections.

    The paper names no directions, so these are a random orthonormal basis. The least statistic is
    then ½ less the range of d uncorrelated means of variance 1/12n, which gives its limiting law.
    """
    m, n, d = x.shape
    basis, triangle = torch.linalg.qr(torch.randn(m, d, d, dtype=x.dtype, generator=generator))
    columns = (x @ basis * triangle.diagonal(dim1=1, dim2=2).sign()[:, None]).mT.contiguous()
    least = torch.ones(len(x), dtype=torch.float64)
    for k in range(d):
        ordered = columns[:, k].sort().values
        below = torch.searchsorted(ordered, columns.flatten(1)).view_as(columns).sum(-1)
        share = (below - (columns[:, k, None] < columns).sum(-1)) / (n * (n - 1))
        share[:, k] = 1
        least = least.minimum(share.amin(-1))
    spread = (math.sqrt(12 * n) * (0.5 - least)).numpy()
    grid = np.linspace(-8, 8, 801)
    inside = (stats.norm.cdf(grid + spread[:, None]) - stats.norm.cdf(grid)) ** (d - 1)
    return torch.as_tensor(1 - d * (stats.norm.pdf(grid) * inside).sum(-1) * (grid[1] - grid[0]))
