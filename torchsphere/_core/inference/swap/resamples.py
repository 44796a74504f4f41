"""The swap test: every resample is a quadratic form sᵀFs in the fold F, for signs s."""

import math

import torch
from torch import Tensor

from ...base.checks import warn
from ...base.distributed import Ranks
from ...base.numerics import constants
from ...base.progress import Advance
from ...base.seeds import Seeds
from ...data.sample import Sample
from ...kernel.bank import KernelBank
from ...kernel.harmonics import PARTS
from ...kernel.symmetries import same_lengths
from .. import u_statistic
from ..pvalue import FINER, Outcome
from ..route import Route
from .fold import Fold
from .forms import Forms


def swap_test(
    sample: Sample, bank: KernelBank, route: Route, seeds: Seeds, advance: Advance
) -> Outcome:
    """Test the data sets of `sample`."""
    rows, ranks, block = sample.rows, sample.rows.ranks, route.block
    fold = Fold.empty(bank.sigma, rows.d, route, rows.dtype)
    # Only twins from the user can be bad on one rank alone, and checking costs a wait each time.
    fallible = sample.augmented is not None or route.options.symmetry.name == "custom"
    for chunk in sample.chunks(bank.unit, block):
        with (ranks if fallible else Ranks()).together():
            if chunk is None:
                continue
            twins = checked_twins(chunk.z, chunk.twins, route, seeds, chunk.range.first)
        fold.add(chunk, twins, bank, route, advance)
    weight = route.options.symmetry.weight if sample.augmented is None else 1.0
    return resample(fold.map(ranks.sum), sample.n, rows.d, bank.sigma, weight, route, seeds)


def checked_twins(
    z: Tensor, given: Tensor | None, route: Route, seeds: Seeds, index: int
) -> Tensor:
    """The twins for the blocks from number `index` on."""
    if given is not None:
        if not same_lengths(z, given):
            warn(
                "the rows of augmented differ in length from the centered rows of x, so they are "
                "not twins and the level is not guaranteed"
            )
        return given
    twins = route.options.symmetry.draw(z, seeds.generator("twins", z.device, index))
    if route.options.symmetry.name == "custom" and not same_lengths(z, twins):
        raise ValueError(
            "the symmetry function changed the length of a row: it must apply a random "
            "orthogonal map to each"
        )
    return twins


def resample(
    fold: Fold, n: int, d: int, sigma: Tensor, weight: float, route: Route, seeds: Seeds
) -> Outcome:
    """Rank the observed signs, all +1, among random ones, or among all if they are few.

    The signs that the first `n` rows do not reach are left out.
    """
    k, reached = sigma.shape[1], -(-(n - 1) // fold.fine.side)
    sums, matrix = fold.sums[:, :k], fold.matrix[:, :k, :reached, :n, :n]
    # ζ̂ has the fold's diagonal too, which no swap changes.
    per_pair = weight / u_statistic.pairs(sums)
    constant = per_pair * matrix.diagonal(dim1=-2, dim2=-1).sum((-2, -1), dtype=sums.dtype)
    forms = Forms.of(matrix.lerp(matrix.mT, 0.5), per_pair, constant)
    statistic = forms.statistic(())
    estimate = statistic.estimate(weight * u_statistic.standard_error(sums), sigma)
    if route.omnibus:
        forms = Forms.of(_omnibus_matrix(fold, n, d, k, route.parts)[:, :, None])
        statistic = forms.statistic((*route.parts, *[FINER] * k))
    resampled, exhaustive = forms.resampled(route.n_resamples, seeds)
    return Outcome(estimate, statistic.rank(statistic.null(resampled), exhaustive=exhaustive))


def _omnibus_matrix(fold: Fold, n: int, d: int, k: int, parts: tuple[str, ...]) -> Tensor:
    """For each part and bandwidth, the matrix F with sᵀFs = ℓᵀs + sᵀGs.

    ℓ / 2 is its last row and column, whose sign stands for +1.
    """
    coarse, (m, bands) = fold.coarse, fold.matrix.shape[:2]
    folded = coarse.total(fold.matrix, 2)
    if coarse.submatrices > 1:
        folded = folded.movedim(2, -1).diag_embed(dim1=2, dim2=4)
    dense = folded.reshape(m, bands, coarse.signs, -1)
    if fold.linear is None:
        linear = dense.new_zeros(m, bands, coarse.signs)
    else:
        linear = coarse.total(fold.linear, 1).flatten(2)

    quadratic_terms, linear_terms = [], []
    for name in parts:
        if name in fold.moments:
            difference, total, own = PARTS[name].finished(fold.moments[name])
            quadratic_terms.append(difference.bmm(difference.mT)[:, None])
            linear_terms.append(
                own[:, None].baddbmm(total[:, None].to(own.dtype), difference.mT, beta=-1)
            )
        else:
            quadratic_terms.append(dense[:, k:])
            linear_terms.append(linear[:, k:])
    quadratic = torch.cat([*quadratic_terms, dense[:, :k]], 1)[..., :n, :n]
    quadratic = quadratic.lerp(quadratic.mT, 0.5)
    quadratic.diagonal(dim1=-2, dim2=-1).zero_()

    # Where G is only rounding, the symmetry leaves that kernel constant.
    noise = _rounding(parts, k, d, coarse.signs, quadratic.dtype, quadratic.device)
    varies = quadratic.abs().amax((-2, -1)) > noise * u_statistic.pairs(fold.sums)[:, :1].sqrt()
    if fold.linear is not None:
        quadratic = torch.nn.functional.pad(quadratic, (0, 1, 0, 1))
        half = torch.cat([*linear_terms, linear[:, :k]], 1)[..., :n]
        quadratic[..., -1, :-1] = quadratic[..., :-1, -1] = half
    return quadratic * varies[..., None, None]


@constants
def _rounding(
    parts: tuple[str, ...], k: int, d: int, signs: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The most that rounding puts into an entry of each matrix, over the root of all pairs."""
    noise = [math.sqrt(torch.finfo(dtype).eps * PARTS[name].variance(d)) / signs for name in parts]
    return torch.tensor([*noise, *[0] * k], dtype=dtype, device=device)
