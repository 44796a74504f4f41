"""What the screen returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.pickling import public
from .._kernels.parts import Omnibus, meanings

_STRONGEST, _BEYOND_DOUBT = 5, 5.0

_MEANINGS = meanings(Omnibus.SCREEN)


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Screen:
    """The result of `symmetry_screen`, for m data sets. Print it for a summary.

    Attributes:
        pvalue: `(m,)`. Each is exact on its own.
        qvalue: `(m,)`. Benjamini and Hochberg's adjustment of the p-values.
        rejected: `(m,)`. The discoveries: whether the q-value is at most `fdr`.
        parts: z-scores `(m,)` for "offset", "spread", "skew", "corners" and "norms". A strong
            cause also shows in the later ones of the first four. Differences have only spread
            and corners, and 0 for the rest.
        statistic: `(m,)`. Their soft maximum. It measures the evidence, and not the fault's size.
        n: `(m,)`. The rows tested, after pairing and without those that have no direction. With
            fewer than 2, the p-value is 1, and the z-scores and the statistic are 0.
        d: the dimension.
        fdr: the false discovery rate that was asked for.
        n_resamples: the number of simulated data sets.

    Examples:
        >>> screen = ts.symmetry_screen([torch.randn(30, 3), torch.randn(50, 3) + 2])
        >>> bool(screen.rejected[1]), bool(screen.parts["offset"][1] > 5)
        (True, True)
    """

    pvalue: Tensor
    qvalue: Tensor
    rejected: Tensor
    parts: dict[str, Tensor]
    statistic: Tensor
    n: Tensor
    d: int
    fdr: float
    n_resamples: int
    _notes: tuple[str, ...] = ()
    _has_offset: Tensor | None = None

    def _likeliest_causes(self) -> Tensor:
        """The place of the largest z-score, unless an earlier cause is beyond doubt."""
        zscores = torch.stack([*self.parts.values()]).cpu()
        if self._has_offset is not None:
            zscores[0, ~self._has_offset.cpu() & (zscores[1] > _BEYOND_DOUBT)] = 0
        largest, clear = zscores.argmax(0), zscores[:-1] > _BEYOND_DOUBT
        of_norms = largest == len(zscores) - 1
        return largest.where(of_norms | ~clear.any(0), clear.byte().argmax(0))

    def __repr__(self) -> str:
        n, p, q = self.n.cpu(), self.pvalue.cpu(), self.qvalue.cpu()
        causes = self._likeliest_causes()
        found, names = self.rejected.cpu().nonzero()[:, 0], [*self.parts]
        sizes = " to ".join(dict.fromkeys(f"{int(end):,}" for end in n.aminmax()))
        lines = [
            f"Screen of {len(p):,} data sets of {sizes} rows in {self.d:,} dimensions",
            f"{len(found):,} {'discovery' if len(found) == 1 else 'discoveries'} at a false "
            f"discovery rate of {self.fdr:g}, from {self.n_resamples:,} resamples",
        ]
        if len(found):
            counts = causes[found].bincount(minlength=len(names)).tolist()
            tallies = [f"{name} in {k:,}" for name, k in zip(names, counts, strict=True) if k]
            lines.append(f"likeliest causes: {', '.join(tallies)}")
            lines.append(f"{'data set':>8} {'rows':>6} {'p-value':>9} {'q-value':>9}  cause")
        strongest = found[self.statistic.cpu()[found].argsort(descending=True)]
        for i in strongest[p[strongest].argsort(stable=True)][:_STRONGEST].tolist():
            cause = names[causes[i]]
            lines.append(f"{i:8} {n[i]:6} {p[i]:9.2g} {q[i]:9.2g}  {cause}: {_MEANINGS[cause]}")
        return "\n  ".join([*lines, *self._notes])
