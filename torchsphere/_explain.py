"""Why is it not spherical?"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ._core.base.limits import MAX_EXPLAINED_ROWS
from ._core.base.numerics import full_precision, in_units_of
from ._core.base.pickling import public
from ._core.base.seeds import GeneratorLike, Seeds
from ._core.base.workspace import fitting
from ._core.data.arrays import Data
from ._core.data.center import CenterLike
from ._core.data.rows import Rows
from ._core.data.validation import validate
from ._core.diagnosis.decomposition import Split, split
from ._core.inference.options import Options
from ._core.inference.preparation import fit_options, observations
from ._core.inference.warnings import warn_of_long_explanation, warn_of_repeats
from ._core.kernel.bandwidth import Bandwidth, BandwidthLike
from ._core.kernel.kernels import KernelLike

CAUSES = ("offset", "spread", "finer")
PART_TITLES = ("offset of the mean", "unequal spread", "finer structure")
_CLEAR = 4.0  # a part this many times its noise is reported as present


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The result of `explain`, for data sets of shape `(...)`. Print it for a reading in words.

    Attributes:
        zeta: `(...)`. The analytic estimate, which is the sum of the parts.
        parts: `(..., 3)`. Its shares from an offset of the mean, from unequal spread along axes,
            and from finer structure such as clusters.
        noise: `(..., 3)`. The standard deviation that each part has if it is really zero.
        offset_direction: `(..., d)`. The unit vector toward which the rows lean.
        axes: `(..., min(n, d), d)`. Unit vectors, the most distorted first.
        axis_spread: `(..., min(n, d))`. How much the rows' directions spread along each axis,
            as a second moment that is 1 for a spherical law.
        row_scores: `(..., n)`. How much each row contributes. Their mean is `zeta`. With
            `center="differences"` the two rows of a pair share a score, and a row left over has
            the mean.
        bandwidth: `(...)`. σ.
    """

    zeta: Tensor
    parts: Tensor
    noise: Tensor
    offset_direction: Tensor
    axes: Tensor
    axis_spread: Tensor
    row_scores: Tensor
    bandwidth: Tensor
    _of_differences: bool = field(default=False, kw_only=True)

    @property
    def zscores(self) -> Tensor:
        """Each part over its noise, `(..., 3)`."""
        return torch.where(self.noise > 0, self.parts / self.noise, 0)

    @property
    def _present(self) -> Tensor:
        """Which parts to report. Differences have no offset, so a large one is only chance."""
        present = self.zscores > _CLEAR
        present[..., 0] &= not self._of_differences
        return present

    def __repr__(self) -> str:
        if self.zeta.ndim:
            counts = self._present.reshape(-1, 3).sum(0).tolist()
            found = [f"{t} in {count:,}" for t, count in zip(PART_TITLES, counts, strict=True)]
            return f"Explanations of {self.zeta.numel():,} data sets: " + ", ".join(found)
        lines = [
            f"Where the asymmetry lies: zeta = {float(self.zeta):.3e} "
            f"at bandwidth {float(self.bandwidth):.4g}"
        ]
        positive = self.parts.clamp(min=0).sum()
        for title, part, noise, present in zip(
            PART_TITLES, self.parts, self.noise, self._present, strict=True
        ):
            reading = f"{float(part / positive):.0%} of it" if present else "may be chance"
            lines.append(f"{title:<19}{float(part):11.3e} (noise {float(noise):.1e})  {reading}")
        return "\n  ".join(lines + self._findings())

    def _findings(self) -> list[str]:
        offset, spread, finer = self._present.tolist()
        if not (offset or spread or finer):
            return ["No part stands out from its noise."]
        lines = []
        if offset:
            lines.append(f"The rows lean toward {_in_words(self.offset_direction)}: center them.")
        if spread:
            ratio = float(self.axis_spread[0])
            cause = "An offset also causes this." if offset else "Whitening would even it out."
            lines.append(
                f"They are {'stretched' if ratio > 1 else 'flattened'} along "
                f"{_in_words(self.axes[0])}, to {ratio:.2g} times a fair share. {cause}"
            )
        if finer and (offset or spread):
            lines.append("There is finer structure too. Mend the above, then look again.")
        elif finer:
            lines.append("There are clusters, corners or skew, which no linear map will remove.")
        top = self.row_scores.topk(min(5, len(self.row_scores))).indices.tolist()
        return [*lines, f"Rows that contribute most (from 0): {', '.join(map(str, top))}."]


def _in_words(direction: Tensor) -> str:
    """A unit vector by its largest coordinates."""
    top = direction.abs().topk(min(3, len(direction))).indices.tolist()
    shown = [i for i in top if abs(direction[i]) >= 0.2 * abs(direction[top[0]])]
    more = " ..." if direction[shown].square().sum() < 0.9 else ""
    return " ".join(f"{float(direction[i]):+.2f} x[{i}]" for i in shown) + more


def explain(
    x: Data,
    *,
    center: CenterLike = None,
    bandwidth: BandwidthLike = "median",
    kernel: KernelLike = "gaussian",
    generator: GeneratorLike = 0,
) -> Explanation:
    """Split ζ into its causes, and find the directions and the rows behind them.

    The parts are the spherical harmonics of degree 1, of degree 2, and of all higher degrees. A
    strong cause also shows in the later parts, so mend the first clear one and look again.

    Args:
        x: `(..., n, d)`. The time is quadratic in n, and some thousands of rows are plenty.
        center: as for `symmetry_test`.
        bandwidth, kernel: as for `zeta`. A narrower kernel gives finer structure more weight.
        generator: what pairs the rows for `center="differences"`. Nothing else is random.

    Example:
        >>> x = torch.randn(500, 4) * torch.tensor([1.0, 1.0, 3.0, 1.0])
        >>> int(explain(x).axes[0].argmax())
        2
    """
    options = Options.of(center=center, bandwidth=Bandwidth.of(bandwidth), kernel=kernel)
    rows = Rows.of(x)
    options, radial = fit_options(options, rows), options.kernel
    if len(options.bandwidth) > 1:
        raise ValueError(
            f"explain takes one bandwidth for each data set, got {len(options.bandwidth)}"
        )
    if rows.n > MAX_EXPLAINED_ROWS:
        raise ValueError(
            f"explain has a limit of {MAX_EXPLAINED_ROWS:,} rows, got {rows.n:,}: use a sample"
        )
    warn_of_long_explanation(rows.n)
    warn_of_repeats(validate(rows))

    with torch.no_grad(), full_precision(rows.device):
        sample, bank = observations(rows, options, Seeds.of(generator))
        z = sample.read(slice(0, sample.n), lambda x: in_units_of(bank.unit, x, rows.dtype))
        step = fitting(sample.n**2, rows.device)
        chunks = zip(z.split(step), bank.wide[:, 0].split(step), strict=True)
        splits = [split(z, radial, wide if wide.any() else None, rows.dtype) for z, wide in chunks]
    whole = Split(*map(torch.cat, zip(*splits, strict=True)))

    parts = whole.scores.mean(1)
    zeta, scores = parts.sum(-1), sample.by_row(whole.scores.sum(-1))
    fields = (zeta, parts, whole.noise, whole.offset_direction, whole.axes, whole.spread, scores)
    shaped = (t.reshape((*rows.batch, *t.shape[1:])).to(rows.dtype) for t in (*fields, bank.unit))
    return Explanation(*shaped, _of_differences=sample.partners is not None)
