"""Why is it not spherical?"""

from dataclasses import replace

import torch
from torch import Tensor

from .._base.limits import MAX_EXPLAINED_ROWS
from .._base.numerics import in_units_of
from .._base.precision import full_precision
from .._base.seeds import GeneratorLike, Seeds
from .._base.warning import silence
from .._base.workspace import chunk_size
from .._data.arrays import Array, Data
from .._data.bundles import MANY, Bundles
from .._data.center import CenterLike
from .._data.groups import Labels, labelled
from .._data.rows import Rows, first_of
from .._data.sample import Sample, permutations
from .._data.sequences import lack_labels
from .._data.survey import Survey, survey, without_zeros
from .._kernels.bandwidth import Bandwidth, BandwidthLike, BandwidthSet
from .._kernels.kernels import KernelLike
from .._testing.engine import route_for
from .._testing.inputs import Inputs, check_options_for_groups, fit_options
from .._testing.observations import observations
from .._testing.options import Options
from .decomposition import Split, split
from .evidence import gather_evidence
from .explanation import Explanation
from .scores import find_dominant_rows

_ALL_PAIRS, _BLOCK = 8192, 2048
_FEWEST_DISTINCT = 20  # with fewer, the copies are the law


def explain(
    x: Data,
    *,
    groups: Labels | None = None,
    center: CenterLike = None,
    bandwidth: BandwidthLike = "median",
    kernel: KernelLike = "gaussian",
    generator: GeneratorLike = 0,
) -> Explanation:
    """Split ζ into its causes, and find the directions and the rows behind them.

    The parts are an offset of the mean, unequal variances, and finer structure: the spherical
    harmonics of degree 1, of degree 2, and of all higher degrees. A strong cause also shows in the
    later parts, so start from the first clear one. The default `symmetry_test` decides
    which parts stand out. A remedy is advised only after it has been tried on the rows.

    Args:
        x: the samples, `(..., n, d)`. Beyond 8,192 rows, each is compared with about 2,048 others.
        groups, center: as for `symmetry_test`. Pairs inside a group are left out.
        bandwidth, kernel: as for `zeta`. A narrower kernel gives finer structure more weight.
        generator: what pairs the rows for `center="differences"`, and seeds the test.

    Returns:
        An `Explanation`. Its printout also names duplicates, zero rows and outliers in norm.

    Raises:
        ValueError: if `x` holds NaN or infinity, or has more than 524,288 rows.

    Examples:
        >>> x = torch.randn(500, 4) * torch.tensor([1.0, 1.0, 3.0, 1.0])
        >>> int(ts.explain(x).axes[0].argmax())
        2

    See Also:
        `whitening` removes the first two causes.
    """
    options = Options.of(center=center, bandwidth=Bandwidth.of(bandwidth), kernel=kernel)
    rows, seeds = Rows.of(x), Seeds.of(generator)
    options = fit_options(options, rows)
    if len(options.bandwidth) > 1:
        raise ValueError(
            f"explain takes one bandwidth for each data set, got {len(options.bandwidth)}"
        )
    if rows.n > MAX_EXPLAINED_ROWS:
        raise ValueError(
            f"explain has a limit of {MAX_EXPLAINED_ROWS:,} rows, got {rows.n:,}: use a sample"
        )
    rows = labelled(rows, groups)
    if rows.groups is not None:
        check_options_for_groups(options)
    surveyed = survey(rows)
    kept = without_zeros(rows, surveyed, options.least_rows) if options.shifts else None
    with torch.no_grad(), full_precision(rows.device):
        sample, bandwidths, z = _observe(rows.only(kept), options, seeds)
        whole, block = _split(z, sample.units, bandwidths, options, seeds)
        flags, ordinary = _untidy(rows, surveyed)
        judged, labels = whole, sample.units
        if ordinary is not None:
            with silence():
                other, other_bandwidths, z = _observe(rows.only(ordinary), options, seeds)
            some = _blocks(z.shape[1], _BLOCK, seeds, z.device)[0]
            labels = other.units
            of_some = None if labels is None else labels[some.numpy(force=True)]
            judged = _split(z[:, some], of_some, other_bandwidths, options, seeds)[0]
        zscores = torch.where(judged.noise > 0, judged.scores.mean(1) / judged.noise, 0)
        evidence = gather_evidence(z, labels, zscores, options, block, "long" in flags, seeds)
        in_sequence = lack_labels(rows)
    # What the printout may name:
    call = Inputs(rows, None, options, seeds)
    refuses = {"elliptical": rows.groups is not None, "groups": not call.accepts(grouped=True)}
    for name, refused in refuses.items():
        flags[f"refuses_{name}"] = torch.full((rows.m,), refused, device=rows.device)

    def shaped(x: Tensor) -> Tensor:
        x = x.reshape((*rows.batch, *x.shape[1:]))
        return x.to(rows.dtype) if x.is_floating_point() else x

    parts, scores = whole.scores.mean(1), sample.by_row(whole.scores.sum(-1))
    directions = (whole.offset_direction, whole.axes, whole.spread)
    fields = (parts.sum(-1), parts, whole.noise, *directions, scores, bandwidths.unit)
    explanation = Explanation(*map(shaped, fields), _evidence={}, _in_sequence=in_sequence)
    explanation = explanation if kept is None else explanation._among(kept, rows.n)
    return replace(explanation, _evidence={k: shaped(v) for k, v in (evidence | flags).items()})


def _observe(rows: Rows, options: Options, seeds: Seeds) -> tuple[Sample, BandwidthSet, Tensor]:
    """The observations in units of the bandwidth, and where they came from."""
    inputs = Inputs(rows, None, options, seeds)
    sample, bandwidths = observations(inputs, route_for(inputs))
    z = sample.read(slice(0, sample.n), lambda x: in_units_of(bandwidths.unit, x, rows.dtype))
    return sample, bandwidths, z


def _split(
    z: Tensor, groups: Array | None, bandwidths: BandwidthSet, options: Options, seeds: Seeds
) -> tuple[Split, int]:
    """The parts, and how many rows were compared with each other."""
    blocks = _blocks(z.shape[1], _ALL_PAIRS, seeds, z.device)
    step = chunk_size(z.shape[1] * len(blocks[0]), z.device)
    chunks = zip(z.split(step), bandwidths.use_expm1[:, 0].split(step), strict=True)
    members = None if groups is None else Bundles.dealt(groups, seeds, MANY).members(z).T
    splits = [
        split(z, options.kernel, use_expm1 if use_expm1.any() else None, blocks, members)
        for z, use_expm1 in chunks
    ]
    return Split(*map(torch.cat, zip(*splits, strict=True))), len(blocks[0])


def _blocks(n: int, most: int, seeds: Seeds, device: torch.device) -> tuple[Tensor, ...]:
    """The numbers of the rows that are compared with each other: all, up to `most`."""
    if n <= most:
        return (torch.arange(n, device=device),)
    return permutations(1, n, seeds.branch("blocks"), device)[0].long().tensor_split(n // _BLOCK)


def _untidy(rows: Rows, surveyed: Survey) -> tuple[dict[str, Tensor], Tensor | None]:
    """Evidence on odd rows, and the rows to judge by if those are not all."""
    flags = {"zero": surveyed.zero, "duplicate": surveyed.copy}
    ordinary = ~(surveyed.zero | surveyed.copy)
    if rows.groups is not None:  # the data sets share the labels, so they keep the same rows
        ordinary = ordinary.all(0).expand_as(ordinary)
    count = int(ordinary.sum(1).min())
    if count < _FEWEST_DISTINCT or rows.only(first_of(ordinary, count)).n_units < 4:
        flags = {"duplicate": surveyed.copy, "few_distinct": surveyed.copy.any(1)}
        count = rows.n
    with silence():  # the findings say it
        dominant = find_dominant_rows(rows, surveyed) if rows.m == 1 else None
    if dominant is not None:
        flags |= {"long": surveyed.long, "dimension": dominant.with_them[None, 1]}
        flags["dimension_without_long"] = dominant.without_them[None, 1]
    return flags, first_of(ordinary, count) if count < rows.n else None
