"""How much of the embeddings' variation lies within samples, between their positions and views."""

import torch
from torch import Tensor

from .._base.distributed import Ranks
from .._base.numerics import widen


class WithinShare:
    """The mean squared distance between positions of one sample, over that between samples.

    Each sample with two or more real positions counts once. The sums stay on the device.
    """

    def __init__(self) -> None:
        # For the latest width: a point near the embeddings, and sums over the samples. They are
        # of 1, the variance within, that without Bessel's correction, ‖mean‖², and the mean.
        self._sums: dict[int, tuple[Tensor, ...]] = {}

    def add(self, count: Tensor, mean: Tensor, squares: Tensor) -> None:
        """Take in `sample_moments`."""
        counts = ((count > 1) & squares.isfinite())[:, None]
        mean, d = widen(mean).where(counts, 0), mean.shape[1]
        if d not in self._sums:  # about the origin the sums would cancel for a narrow cone
            self._sums = {d: (mean.sum(0) / counts.sum().clamp(min=1), mean.new_zeros(4 + d))}
        origin, sums = self._sums[d] = tuple(x.to(mean.device) for x in self._sums[d])
        mean -= origin
        scalars = [
            torch.ones_like(squares),
            squares / (count - 1),
            squares / count,
            mean.square().sum(1),
        ]
        sums += torch.cat([torch.stack(scalars, 1), mean], 1).where(counts, 0).sum(0)

    def value(self, ranks: Ranks) -> float:
        """Over all ranks, which must all call this. It is NaN without two such samples."""
        mine = [[x.cpu().double() for x in pair] for pair in self._sums.values()]
        parts = [
            (origin, sums) for theirs in ranks.gather(mine) for origin, sums in theirs if sums[0]
        ]
        if not parts or len({len(origin) for origin, _ in parts}) > 1:
            return torch.nan
        n, within, inside = torch.stack([sums[:3] for _, sums in parts]).sum(0)
        center = sum(sums[0] * origin + sums[4:] for origin, sums in parts) / n
        between = sum(
            sums[3] + (origin - center) @ (2 * sums[4:] + sums[0] * (origin - center))
            for origin, sums in parts
        )
        if n < 2:
            return torch.nan
        return float(within / n / (inside / n + between / (n - 1))) if within else 0.0
