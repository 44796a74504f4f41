"""How many dimensions the rows fill around each of them, which a covariance cannot tell."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_count
from .._base.limits import check_shape
from .._base.numerics import accumulation_dtype, norm
from .._base.pickling import public
from .._base.seeds import GeneratorLike, Seeds
from .._data.arrays import Array, Data, narrowest
from .._data.copies import find_originals, fingerprints_of
from .._data.groups import Labels, labelled, on_device
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.sequences import DISTORTED, lack_labels
from .._data.survey import survey
from .._kernels.symmetries import SYMMETRIES
from .neighbours import nearest

NEIGHBOURS, SAMPLES = 10, 2048
_HUGE = 100  # times the size that nine in ten rows stay below
_TIE = 0.05  # of 1 / d, which is the mean of log(rₖ / rⱼ)
_WITH_ROUNDING = 8  # from this d on, `find_originals` allows for rounding


@public()
@dataclass(frozen=True, repr=False)
class LocalDimension:
    """The result of `local_dimension`. Print it for a summary.

    Attributes:
        value: the estimate. It is too low in many dimensions, so read it beside `spherical`.
        spherical: the same estimate for a randomly rotated copy of each centered row or group.
        k: the number of neighbours.
        n: the number of rows used: a random sample of those that are distinct and not zero.
        d: their dimension.

    Examples:
        >>> found = ts.local_dimension(torch.randn(2000, 4))
        >>> round(found.value), round(found.spherical)
        (4, 4)
    """

    value: float
    spherical: float
    k: int
    n: int
    d: int
    _in_sequence: bool = field(default=False, kw_only=True, compare=False)

    def __repr__(self) -> str:
        return (
            f"Local dimension {self.value:.1f}, and {self.spherical:.1f} if spherical: from the "
            f"{self.k} nearest neighbours of {self.n:,} rows in {self.d:,} dimensions"
        ) + f"\n  {DISTORTED}" * self._in_sequence


def local_dimension(
    x: Data,
    *,
    groups: Labels | None = None,
    k: int = NEIGHBOURS,
    max_samples: int = SAMPLES,
    generator: GeneratorLike = 0,
) -> LocalDimension:
    """Estimate how many dimensions the embeddings fill around each sample.

    A sheet that is folded through all dimensions has a covariance like a Gaussian's, and a low
    local dimension. A low value is normal for real data in many dimensions. It matters when every
    dimension was meant to carry information, as in a latent space that is trained toward N(0, I).

    The estimate is 1 / mean log(rₖ / rⱼ), over the rows and their distances rⱼ to the nearest k − 1
    others. Zero rows, duplicates and a few huge rows are left out, and neither a shift nor a common
    scale changes it.

    In a sequence the nearest rows are the steps before and after, so a Gaussian series with memory
    reads as a fold: about 3 in 16 dimensions at a correlation of 0.95. Pass `groups` for such rows.

    Args:
        x: the samples, `(n, d)`.
        groups: a label for each row, as for `symmetry_test`. A row's neighbours then come from the
            other groups only, and the spherical reference rotates each group as a whole.
        k: the number of neighbours.
        max_samples: the number of random rows to use, at most. The estimate rises a little with it.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.

    Returns:
        A `LocalDimension`.

    Raises:
        ValueError: if `x` holds NaN or infinity, has too few distinct rows to have k neighbours,
            or is so discrete that the nearest neighbours are equally far.

    Examples:
        >>> t = 6 * torch.rand(1000, 1)
        >>> curve = torch.cat([f(j * t) for j in (1, 2, 3) for f in (torch.sin, torch.cos)], 1)
        >>> round(ts.local_dimension(curve).value)
        1

    See Also:
        `isotropy`, whose effective dimension counts the directions that the covariance fills.

    References:
        Levina and Bickel (2004), with the inverses averaged as MacKay and Ghahramani (2005) advise.
    """
    rows, k = Rows.of(x), check_count("k", k, 2)
    check_shape(rows.shape)
    if rows.batch:
        raise ValueError(f"x must have shape (n, d), got {rows.shape}: see ts.as_rows")
    max_samples, seeds = check_count("max_samples", max_samples, k + 1), Seeds.of(generator)
    rows = labelled(rows, groups)
    z, index = distinct_sample(rows, max_samples, seeds)
    if len(z) <= k:
        raise ValueError(
            f"x has only {len(z):,} distinct rows that are not zero, and k={k} needs at least "
            f"{k + 1}: use more rows or a smaller k, unless x has collapsed"
        )
    value, spherical = beside_spherical(z, k, len(z), seeds, rows.only(index[None]).groups)
    return LocalDimension(value, spherical, k, len(z), rows.d, _in_sequence=lack_labels(rows))


def distinct_sample(rows: Rows, most: int, seeds: Seeds) -> tuple[Tensor, Tensor]:
    """Random rows without zero rows and copies, centered and of typical norm 1, and their numbers.

    They are in float64, on the host if need be, since the distances come from inner products.
    """
    surveyed = survey(rows.unlabelled())
    order = permutations(1, rows.n, seeds, rows.device)[0].long()
    index = order[~(surveyed.zero | surveyed.copy)[0, order]][:most]
    z = rows.take(index[None])[0]
    if len(z) < 2:
        return z, index
    # Copies that differ by rounding would pass for very close neighbours. The rows may have been
    # in half precision before, and in few dimensions the survey takes exact copies only.
    if (z != z.round()).any():
        distinct = ~survey(Rows.of(narrowest(z))).copy[0]
        z, index = z[distinct], index[distinct]
    centered, usual = _centered(z if accumulation_dtype(z.device) == torch.float64 else z.cpu())
    fingerprints = fingerprints_of(centered.to(accumulation_dtype(z.device)).to(z.device)[None])
    distinct = find_originals(fingerprints, max(rows.d, _WITH_ROUNDING))[0] < 0
    return centered[distinct.to(centered.device)], index[usual.to(z.device)][distinct]


def _centered(z: Tensor) -> tuple[Tensor, Tensor]:
    """About the mean, and which rows those are. A few huge ones would move it, and are left out."""
    z = z.double() - z.double().sort(0).values[len(z) // 2]
    size = z.abs().amax(1)
    unit = size.sort().values[int(0.9 * len(z))].clamp(min=torch.finfo(z.dtype).tiny)
    z = z[usual := size <= _HUGE * unit] / unit
    return z - z.mean(0), usual


def beside_spherical(
    z: Tensor, k: int, queries: int, seeds: Seeds, groups: Array | None = None
) -> list[float]:
    """The estimate from the neighbours of the first rows, and that for rotated copies."""
    if groups is not None and (others := len(z) - np.bincount(groups).max()) < k:
        raise ValueError(
            f"only {others} of the distinct rows in the sample are outside its largest group, "
            f"and k={k} needs {k}: use more groups, a larger max_samples or a smaller k"
        )
    spherical, generator = SYMMETRIES["spherical"], seeds.generator("directions", z.device)
    rotated = (
        spherical.draw(z, generator)
        if groups is None
        else spherical.draw_groups(z, groups, generator)
    )
    numbers = None if groups is None else on_device(groups, z)
    ratios = torch.stack([_log_ratios(x, k, queries, numbers) for x in (z, rotated)])
    tied = (ratios[0] < _TIE / z.shape[1]).double().mean()
    *values, share_tied = torch.cat([1 / ratios.mean((1, 2)), tied[None]]).tolist()
    if share_tied > 1 / 3 and values[0] > z.shape[1]:
        raise ValueError(
            "most rows are equally far from their nearest neighbours, as with one-hot or other "
            "discrete data, so they have no local dimension: use isotropy"
        )
    return values


def _log_ratios(z: Tensor, k: int, queries: int, groups: Tensor | None) -> Tensor:
    """log(rₖ / rⱼ). The nearest rows y have the largest x·y − ‖y‖² / 2, one inner product."""
    half_squares = norm(z).square()[:, None] / 2
    asking = torch.nn.functional.pad(z[:queries], (0, 1), value=-1)
    own_places = torch.arange(len(asking), device=z.device)
    scores, _ = nearest(
        asking,
        own_places,
        lambda span: torch.cat([z[span], half_squares[span]], 1),
        len(z),
        k,
        groups,
    )
    rounding = torch.finfo(z.dtype).eps * half_squares[:queries] + torch.finfo(z.dtype).tiny
    log_distances = (half_squares[:queries] - scores).maximum(rounding).log() / 2
    return log_distances[:, -1:] - log_distances[:, :-1]
