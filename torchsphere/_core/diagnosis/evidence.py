"""What an explanation rests on beside the parts of ζ: the test's verdict, and simple moments."""

import contextlib
import math

import torch
from torch import Tensor

from ..base.distributed import Ranks
from ..base.numerics import eigenvalues, median_among, norm, unit_rows
from ..base.progress import ignore
from ..base.seeds import Seeds
from ..data.own_moments import find_fitted
from ..data.rows import Rows
from ..data.sample import permutations
from ..data.survey import validate
from ..inference.engine import test_sets
from ..inference.options import Options
from ..inference.refit.test import NoShapeError, fitted_test
from ..inference.result import assemble
from ..inference.route import Size, choose_route
from ..kernel.harmonics import PARTS
from .scatter import scatter

CAUSES = ("offset", "spread", "finer")
CLEAR = 4.0  # a part this many times its noise from zero is no accident


def gather_evidence(
    z: Tensor, zscores: Tensor, options: Options, block: int, seeds: Seeds
) -> dict[str, Tensor]:
    """Named tensors `(m, ...)` for observations `(m, n, d)` whose parts of ζ have `zscores`.

    A part has been fitted away if an option or the user removed it, or if it lies further below
    zero than chance allows. Such a part is never advised on.
    """
    n, d = z.shape[1:]
    rows = Rows.of(z)
    own = find_fitted(validate(rows).sums, n, d)
    centered, _, whitened = (torch.from_numpy(flags).to(z.device) for flags in own)
    centered |= isinstance(options.center, str)
    fitted = torch.stack([centered, whitened, torch.zeros_like(centered)], -1) | (zscores < -CLEAR)

    plain = choose_route(Options.of(method="swap", block_size=block), Size.of(rows))
    outcomes = test_sets(rows, None, plain, seeds, ignore)
    test = assemble(outcomes, rows.shape, plain, Ranks())
    offset, spread, axes, finer = test.causes().values()
    u = unit_rows(z)
    # Centering leaves the cosines a mean of −1/n, which passes for spread where d is large.
    excess = _zscore("spread", u) - d / (2 * n)
    spread &= ~fitted[:, 1] & ~(fitted[:, 0] & (excess < CLEAR - 1))
    # What was fitted away lowers the test's finer part, but not the one that is free of it.
    finer |= fitted.any(-1) & (zscores[:, 2] > CLEAR)
    if (doubtful := finer & fitted[:, 1]).any():  # whitening alone raises it where n is near d
        finer[doubtful] = _not_elliptical(z[doubtful], seeds)
    offset &= not options.differences

    moments = scatter(rows.pieces, n)
    variances = eigenvalues(moments.centered)
    total = variances.sum(-1)
    mean = moments.raw.diagonal(dim1=1, dim2=2).sum(-1) - total  # n ‖mean‖²
    clear_mean = n * mean - total > 2 * math.sqrt(2) * norm(variances)
    removable = _zscore("offset", unit_rows(z - z.mean(1, keepdim=True))) < _zscore("offset", u) / 2
    rogue, dead = _odd_coordinates(z, u)
    return {
        "pvalue": test.pvalue,
        "present": torch.stack([offset, spread, finer], -1),
        "fitted": fitted,
        "axes": axes,
        "rogue": rogue & (axes | spread)[:, None],
        "dead": dead & (axes | spread)[:, None],
        "subtractable": clear_mean & removable & ~centered,
        "slight_offset": (mean < 0.005 * total) | (n * mean < 4 * total),
        **_spectrum(variances, moments.fourth / total**2, n, d),
    }


def _not_elliptical(z: Tensor, seeds: Seeds) -> Tensor:
    """A quick elliptical test of each data set, which cannot reject if it has too few rows."""
    n, d = z.shape[1:]
    options = Options.of(symmetry="elliptical", center="median", n_resamples=39)
    found = torch.zeros(len(z), dtype=torch.bool, device=z.device)
    some = permutations(1, n, seeds, z.device)[0, : max(2048, 3 * d)]
    for i, x in enumerate(z):
        with contextlib.suppress(NoShapeError):
            rows = Rows.of(x[some])
            route = choose_route(options, Size.of(rows))
            found[i] = fitted_test(rows, route, seeds, ignore)[0].pvalue[0] <= 0.05
    return found


def _zscore(part: str, u: Tensor) -> Tensor:
    n, d = u.shape[1:]
    return PARTS[part].pair_sum(u) / math.sqrt(2 * n * (n - 1) * PARTS[part].variance(d))


def _spectrum(variances: Tensor, fourth: Tensor, n: int, d: int) -> dict[str, Tensor]:
    """The span of the centered rows, and how uneven their variances are inside it."""
    span = (variances > 1e-8 * variances.mean(-1, keepdim=True)).sum(-1)
    span = torch.where(span < n - 1, span, d)
    shares = variances / variances.sum(-1, keepdim=True) * span[:, None]
    sampling = span * fourth * n / (n - 1)  # about span / n, and more for heavy tails
    distortion, widest = shares.square().sum(-1) / span - 1, shares[:, -1]

    def within(times: int) -> Tensor:
        """Whether that many times the sampling error would explain it (Marchenko and Pastur)."""
        return (distortion <= times * sampling) & (widest <= (1 + (times * sampling).sqrt()) ** 2)

    return {"span": span, "even": within(1), "slight_spread": within(3)}


def _odd_coordinates(z: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Those with far more than a typical share of the directions, and those that never vary."""
    n, d = z.shape[1:]
    variance, share = z.var(1), u.square().mean(1)
    dead = ~(variance > 1e-3 * median_among(variance, variance > 0))
    tail = (math.log(d) + 7) / n  # Laurent and Massart's bound on χ², over all coordinates
    times = max(3, 1 + 2 * math.sqrt(tail) + 2 * tail)
    return share > times * median_among(share, ~dead), dead
