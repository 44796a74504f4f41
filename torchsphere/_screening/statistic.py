"""The screen's statistic: a z-score for each cause of asymmetry, and their soft maximum.

A z-score is of Σ wᵢ wⱼ Kₗ(uᵢ·uⱼ) over i ≠ j, where wᵢ is linear in the place of the row's norm in
their order, which runs from −½ to ½. `_kernels/parts.py` lists them.

How well the z-scores are calibrated affects the power only: every p-value comes from ranking.
"""

import numpy as np
import torch
from torch import Tensor

from .._kernels.gegenbauer import harmonics
from .._kernels.parts import Omnibus, parts_of
from .sums import SUMS, third_moments

_CLEAR = 4  # standard errors
_MOST_FREEDOM = 1e4  # χ² is as good as normal by then


class ScreenStatistic:
    """For data sets of up to `longest` directions in d dimensions.

    Differences of rows are symmetric about the origin, so for them only the `even` degrees count.
    """

    def __init__(self, d: int, longest: int, device: torch.device, *, even: bool = False) -> None:
        self.d = d
        self._parts = parts_of(Omnibus.SCREEN, d)
        for part in self._parts:
            if (part.degree, int(bool(part.norm_slope))) not in SUMS:
                raise ValueError(
                    f"the screen has no sums for the part {part.name!r}: it takes the degrees 1 to "
                    "4, and weighs only 1 and 2 by the norms. Leave that part to the tests"
                )
        self._tables = _tables(d, longest, device)
        weights = [0 if even and part.degree % 2 else part.weight for part in self._parts]
        log_weights = torch.tensor(weights, dtype=torch.float32, device=device).log()
        self._log_weights = log_weights[:, None, None]

    def zscores(self, sums: Tensor, lengths: Tensor) -> Tensor:
        """`(parts, m, k)`, from `sums` `(len(SUMS), m, k)` whose columns have these `lengths`.

        Each is a χ² over its degrees of freedom, whose cube root is nearly normal.
        """
        mixings, scale, shift = (table[..., None, lengths - 2] for table in self._tables)
        ratios = torch.ones_like(sums[: len(self._parts)])
        for ratio, part, mixing in zip(ratios, self._parts, mixings, strict=True):
            for power in range(3 if part.norm_slope else 1):
                ratio.addcmul_(sums[SUMS.index((part.degree, power))], mixing[power])
        roots = ratios.abs().log_().div_(3).exp_().copysign_(ratios)
        return torch.addcmul(shift, roots, scale)

    def combined(self, zscores: Tensor) -> Tensor:
        """log Σ weight · exp(z |z| / 2), so roughly minus the logarithm of a p-value."""
        return torch.addcmul(self._log_weights, zscores, zscores.abs(), value=0.5).logsumexp(0)

    def by_cause(self, zscores: Tensor) -> dict[str, Tensor]:
        parts: dict[str, Tensor] = {}
        zscores = zscores * self._log_weights[..., 0].isfinite()
        for part, z in zip(self._parts, zscores, strict=True):
            parts[part.name] = z.maximum(parts.get(part.name, z))
        return parts


def has_offset(sums: Tensor, n: Tensor, d: int) -> Tensor:
    """Whether degree 1 is more than a stretch explains. That makes its z-score vary more."""
    pairs = n * (n - 1)
    first, second = (sums[SUMS.index((degree, 0))] / pairs for degree in (1, 2))
    mean_square_cosine = (1 + second * (d - 1) / harmonics(2, d)) / d
    return first / d > _CLEAR * (2 * mean_square_cosine / pairs).sqrt()


def _tables(d: int, longest: int, device: torch.device) -> list[Tensor]:
    """For each part and n from 2: the factors on its three sums, and the map from root to z.

    The degrees of freedom match the sum's skewness. With few rows in many dimensions it is far
    larger than in the limit, and would otherwise drown the other scores.
    """
    n, mixing, scales, shifts = np.arange(2.0, longest + 1), [], [], []
    for part in parts_of(Omnibus.SCREEN, d):
        count, cubed = float(harmonics(part.degree, d)), third_moments(d)[part.degree - 1]
        variance = 2 * count * n * (n - 1)
        third = (8 * count * (n - 2) + 4 * cubed) * n * (n - 1)
        freedom = 1 / np.maximum(third**2 / (8 * variance**3), 1 / _MOST_FREEDOM)
        freedom = np.maximum(freedom, 0.3)  # below that the cube root is no longer of help

        slope = part.norm_slope / n  # of the weight, in the place
        first = part.norm_base - slope * (n - 1) / 2
        mean_square = part.norm_base**2 + slope**2 * (n * n - 1) / 12
        unit = np.sqrt(2 / freedom / variance) / mean_square
        mixing.append(unit * np.stack([first**2, 2 * first * slope, slope**2]))
        scales.append(np.sqrt(9 * freedom / 2))
        shifts.append(1 / scales[-1] - scales[-1])
    tables = (mixing, scales, shifts)
    return [torch.tensor(np.array(x), dtype=torch.float32, device=device) for x in tables]
