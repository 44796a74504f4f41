"""What an explanation rests on beside the parts of ζ: the test's verdict, and simple moments."""

import math

import torch
from torch import Tensor

from .._base.lapack import eigenvalues
from .._base.numerics import norm, quantile_among, unit_rows
from .._base.seeds import Seeds
from .._data.arrays import Array
from .._data.groups import labelled, on_device, one_of_each
from .._data.moments import scatter
from .._data.own_moments import find_fitted
from .._data.rows import Rows
from .._data.survey import survey
from .._kernels.parts import AXES, OFFSET, SPREAD
from .._testing.engine import route_for, run
from .._testing.inputs import Inputs
from .._testing.options import Options
from .remedies import CLEAR, not_elliptical, try_shifts, whitening_evens, zscore

CAUSES = ("offset", "spread", "finer")
_ROWS_TO_WHITEN = 2  # times d


def gather_evidence(
    z: Tensor,
    groups: Array | None,
    zscores: Tensor,
    options: Options,
    block: int,
    dominated: bool,
    seeds: Seeds,
) -> dict[str, Tensor]:
    """Named tensors `(m, ...)` for observations `(m, n, d)` whose parts of ζ have `zscores`.

    A part has been fitted away if an option or the user removed it, or if it lies further below
    zero than chance allows. Such a part is never advised on. A single data set also has its
    remedies tried, and may be `dominated` by long rows, which the advice says to leave out.
    """
    n, d = z.shape[1:]
    rows = Rows.of(z)
    surveyed = survey(rows)
    by_own_moments = find_fitted(surveyed.sums, n, d)
    centered, _, whitened = (torch.from_numpy(flags).to(z.device) for flags in by_own_moments)
    centered |= isinstance(options.center, str)
    fitted = torch.stack([centered, whitened, torch.zeros_like(centered)], -1) | (zscores < -CLEAR)

    plain = Options.of(method="swap", block_size=block)
    inputs = Inputs(labelled(rows, groups), None, plain, seeds)
    test, units = run(inputs, route_for(inputs)), inputs.units.n_groups or n
    independent = z if groups is None else z[:, on_device(one_of_each(groups, seeds), z)]
    offset, spread, axes, finer = map(
        test.causes().__getitem__, ("offset", "spread", "axes", "finer")
    )
    u = unit_rows(z)
    # Centering leaves the cosines a mean of −1/n, which passes for spread where d is large.
    excess = (zscore(SPREAD, u) if groups is None else zscores[:, 1]) - d / (2 * units)
    spread &= ~fitted[:, 1] & ~(fitted[:, 0] & (excess < CLEAR - 1))
    # What was fitted away lowers the test's finer part, but not the one that is free of it.
    finer |= fitted.any(-1) & (zscores[:, 2] > CLEAR)
    if (doubtful := finer & fitted[:, 1]).any():  # whitening alone raises it where n is near d
        finer[doubtful] = not_elliptical(independent[doubtful], seeds, thorough=True)
    offset &= not options.differences

    # Long rows would rule these moments.
    dragged = len(z) == 1 and 0 < int(surveyed.long.sum()) <= n - 2
    usual = z[:, ~surveyed.long[0]] if dragged else z
    n = usual.shape[1]
    moments = scatter(Rows.of(usual).pieces, n)
    variances = eigenvalues(moments.centered)
    total = variances.sum(-1)
    mean = moments.raw.diagonal(dim1=1, dim2=2).sum(-1) - total  # n ‖mean‖²
    clear_mean = n * mean - total > 2 * math.sqrt(2) * norm(variances)
    removable = zscore(OFFSET, z - z.mean(1, keepdim=True)) < zscore(OFFSET, u) / 2
    rogue, dead = _odd_coordinates(usual, u, units)
    evidence = {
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
    if len(z) > 1:
        return evidence

    evidence["axes_from_long"] = (zscore(AXES, usual) < CLEAR - 1) & dragged
    if offset:
        evidence |= try_shifts(z, groups, options.kernel, dragged and bool(clear_mean), seeds)
    shifted = offset & (evidence["subtractable"] | evidence.get("median_is_better", False))
    if shifted & ~evidence["slight_offset"]:  # the rest is for after that
        return evidence
    if spread:
        evidence["spread_from_long"] = (zscore(SPREAD, usual) < CLEAR - 1) & dragged
        evidence["too_few_to_whiten"] = spread & (n < _ROWS_TO_WHITEN * d)
        if n >= _ROWS_TO_WHITEN * d:
            evidence["whitening_evens"] = whitening_evens(usual if dominated else z)
    remedied = evidence.get("whitening_evens", spread) & ~evidence["slight_spread"]
    remedied &= ~evidence.get("spread_from_long", spread)
    if finer & ~remedied & ~doubtful:
        evidence["not_linear"] = zscores[:, 2] > 2
        if offset | spread:  # either also shows in the finer part
            evidence["not_linear"] = not_elliptical(independent, seeds, thorough=False)
    return evidence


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


def _odd_coordinates(z: Tensor, u: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Those with far more than a typical share of the directions, and those that never vary."""
    d = u.shape[2]
    variance, share = z.var(1), u.square().mean(1)
    dead = ~(variance > 1e-3 * quantile_among(variance, variance > 0))
    tail = (math.log(d) + 7) / n  # Laurent and Massart's bound on χ², over all coordinates
    times = max(3, 1 + 2 * math.sqrt(tail) + 2 * tail)
    return share > times * quantile_among(share, ~dead), dead
