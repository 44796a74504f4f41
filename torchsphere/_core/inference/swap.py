"""The swap test: every resample is a quadratic form sᵀFs in the fold F, for signs s."""

import math

import torch
from torch import Tensor

from ..base.checks import warn
from ..base.distributed import Ranks
from ..base.numerics import norm, widen
from ..base.progress import Advance, share_of
from ..base.seeds import Seeds
from ..base.workspace import fitting, panel_rows
from ..data.sample import Sample
from ..kernel.symmetries import same_lengths
from ..kernel.tiles import KernelBank
from . import u_statistic
from .fold import Fold
from .options import Options
from .pvalue import Observed, Outcome

_TIE = 256  # in roundings of the null standard deviation: 3e-5 of it in float32


def swap_test(
    sample: Sample, bank: KernelBank, options: Options, seeds: Seeds, advance: Advance
) -> Outcome:
    """Test the data sets of `sample`."""
    ranks, block = sample.rows.ranks, options.block(sample.n)
    fold = Fold.empty(bank.sigma, sample.n, block, options.fold_size, sample.rows.dtype)
    # Only twins from the user can be bad on one rank alone, and checking costs a wait each time.
    fallible = sample.augmented is not None or options.symmetry.name == "custom"
    for chunk in sample.chunks(bank.unit, block):
        with (ranks if fallible else Ranks()).together():
            if chunk is None:
                continue
            twins = checked_twins(chunk.z, chunk.twins, options, seeds, chunk.range.first)
        fold.add(
            chunk.z, twins, bank, chunk.range.first, chunk.team, share_of(advance, chunk.weight)
        )
    weight = options.symmetry.weight if sample.augmented is None else 1.0
    return resample(fold.joined(ranks), bank.sigma, weight, options.n_resamples, seeds)


def checked_twins(
    z: Tensor, given: Tensor | None, options: Options, seeds: Seeds, index: int
) -> Tensor:
    """The twins for the blocks from number `index` on."""
    if given is not None:
        if not same_lengths(z, given):
            warn(
                "the rows of augmented differ in length from the centered rows of x, so they are "
                "not twins and the level is not guaranteed"
            )
        return given
    twins = options.symmetry.draw(z, seeds.generator("twins", z.device, index))
    if options.symmetry.name == "custom" and not same_lengths(z, twins):
        raise ValueError(
            "the symmetry function changed the length of a row: it must apply a random "
            "orthogonal map to each"
        )
    return twins


def resample(fold: Fold, sigma: Tensor, weight: float, n_resamples: int, seeds: Seeds) -> Outcome:
    """Rank the observed signs, all +1, among random ones, or among all if they are few."""
    matrix = fold.matrix + fold.matrix.mT
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    constant = widen(diagonal).sum((-2, -1))  # part of ζ̂, but no swap changes it
    diagonal.zero_()

    # Narrow kernels give tiny entries: bring the largest to 1, and drop what would be subnormal.
    eps = torch.finfo(matrix.dtype).eps
    largest = matrix.abs().amax((-3, -2, -1), keepdim=True)
    matrix = torch.nn.functional.hardshrink(matrix / torch.where(largest > 0, largest, 1), eps**2)
    per_pair = weight / (2 * u_statistic.pairs(fold.sums))
    unit, constant = per_pair * largest[..., 0, 0, 0], per_pair * constant

    forms, exhaustive = _quadratic_forms(matrix, n_resamples, seeds)
    zeta = unit * widen(matrix.sum(-1)).sum((-2, -1)) + constant
    deviation = unit * math.sqrt(2) * norm(widen(norm(matrix)).flatten(-2))
    tolerance = eps * (_TIE * deviation + 4 * zeta.abs())
    error = weight * u_statistic.standard_error(fold.sums)
    observed = Observed(zeta, deviation, tolerance, error, sigma, matrix.dtype)
    null = observed.null(unit[..., None] * forms + constant[..., None])
    return observed.outcome(null, exhaustive=exhaustive)


def _quadratic_forms(matrix: Tensor, n_resamples: int, seeds: Seeds) -> tuple[Tensor, bool]:
    """sᵀFs for each resample, `(m, k, B)`, and whether these are all the distinct swaps."""
    m, k, submatrices, side, _ = matrix.shape
    count, device = submatrices * side, matrix.device
    exhaustive = 2 ** (count - 1) <= n_resamples  # s and −s give the same form
    total = 2 ** (count - 1) if exhaustive else n_resamples

    generator = seeds.generator("signs", device)
    places = torch.arange(8, device=device)
    signs_of_byte = 1 - 2 * (torch.arange(256, device=device)[:, None] >> places & 1).to(matrix)

    # F is symmetric, so strips of its upper triangle do with little over half the flops.
    upper, strips = (2 * matrix).triu_().movedim(2, 0).flatten(1, 2), []
    height = panel_rows(side, 1, device)
    for top in range(0, side, height):
        strips.append((top, upper[:, :, top : top + height, top:].flatten(1, 2)))

    step, forms = max(128, fitting(m * k * submatrices * height, device)), []
    for start in range(0, total, step):
        shape = (min(step, total - start), -(-count // 8))
        if exhaustive:
            codes = torch.arange(start, start + shape[0], device=device)[:, None]
            packed = codes >> 8 * places[: shape[1]] & 255
        else:
            packed = torch.randint(256, shape, generator=generator, device=device)
        signs = torch.nn.functional.embedding(packed, signs_of_byte).flatten(1)[:, :count]
        signs = signs.unflatten(1, (submatrices, side)).transpose(0, 1)
        form = matrix.new_zeros(shape[0], m * k)
        for top, strip in strips:
            products = (signs[..., top:] @ strip.mT).unflatten(-1, (m * k, -1))
            form += products.mul_(signs[:, :, None, top : top + height]).sum(-1).sum(0)
        forms.append(form)
    return torch.cat(forms).T.unflatten(0, (m, k)), exhaustive
