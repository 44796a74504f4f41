"""The scores of several samples side by side, with standard errors."""

import functools
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.limits import MAX_COMPARED_SIDE, check_shape
from .._base.precision import full_precision
from .._base.progress import Advance, ignore, progress_bar, share_of
from .._base.seeds import GeneratorLike, Seeds
from .._base.slowness import speed_of, warn_if_long
from .._base.text import printable, some
from .._base.warning import silence, warn
from .._data.arrays import Data
from .._data.bundles import USUAL, Bundles
from .._data.groups import Labels, labelled
from .._data.own_moments import find_fitted
from .._data.packed_bits import warn_of_packed_bits
from .._data.rows import Rows
from .._data.sequences import DISTORTED, lack_labels
from .._data.survey import Survey, survey
from .comparison import COMPARED, Comparison
from .jackknife import Replicates, between_replicates, score_replicates, zeta_replicates
from .matching import FEWEST_UNITS, matched_rows, usable_rows
from .scores import DominantRows, find_dominant_rows, score_sets

_ENOUGH = {"rows": 200, "groups": 30}  # from here on, the intervals' coverage has been measured
_EIGENVALUE_COST, _PASS_COST = 8, 30  # in the flops of `routes.cost`, over k³ and over n d k
_MANY_COPIES = 0.1
_HEAVY_TAIL = 1.8  # a row so many times the upper quartile of the lengths


def compare(
    samples: Mapping[str, Data],
    *,
    groups: Labels | Mapping[str, Labels] | None = None,
    generator: GeneratorLike = 0,
) -> Comparison:
    """Measure the anisotropy of models, checkpoints or layers side by side, with standard errors.

    The scores find collapse and anisotropy, and where they begin. They do not rank models or
    layers for a task.

    Each set of embeddings gets ζ, as the analytic estimate at the median rule, and the four scores
    of `isotropy`. The errors come from a jackknife over 20 bundles of rows. Sets with equally many
    rows are bundled alike, so if row i is the same input in each, even small changes are clear.
    The time is linear in n beyond 4,096 rows, and grows with min(n, d)³.

    Args:
        samples: embeddings `(n, d)` by name, as `collect` returns them. n and d may differ.
        groups: labels as for `symmetry_test`: for all sets, or by their names. Pairs inside a group
            are then left out, and the jackknife leaves out whole groups. Sets with the same labels
            are paired, in whatever order and number their rows come. Use 30 groups or more.
        generator: what bundles the rows.

    Returns:
        A `Comparison`.

    Raises:
        ValueError: if a set holds NaN or infinity, has fewer than 8 rows or groups, or has more
            than 16,384 of both rows and dimensions.

    Warns:
        SymmetryWarning: of zero rows, which are left out, of many duplicates, of outliers with
            very large norms, and of a long wait.

    Examples:
        >>> x = torch.randn(500, 16) * torch.linspace(1, 3, 16)
        >>> comparison = ts.compare({"before": x, "after": x + 0.5})
        >>> estimate, low, high = comparison.difference("mean_cosine", "after", "before")
        >>> low > 0
        True

    See Also:
        `knn_overlap` checks that an export keeps the original's neighbours.
    """
    if not isinstance(samples, Mapping) or not samples:
        raise TypeError(
            "samples must map one or more names to rows, as in {'before': x, 'after': y}"
        )
    given = _labelled({name: _checked(x, name) for name, x in samples.items()}, groups)
    check_cost([*given.values()])
    warn_of_packed_bits([*given.values()])
    surveys, seeds = {name: survey(rows) for name, rows in given.items()}, Seeds.of(generator)
    usable = {name: usable_rows(rows, surveys, name, seeds) for name, rows in given.items()}
    matched = matched_rows(given, usable, seeds)
    n, d = [index.shape[1] for index in usable.values()], [rows.d for rows in given.values()]
    n_units = [given[name].only(index).n_units for name, index in usable.items()]
    n_bundles = min(USUAL, min(n) // 2, *n_units)
    grouped = any(rows.groups is not None for rows in given.values())

    replicates, spherical, dominant = [], [], {}
    with torch.no_grad(), progress_bar("comparing", True) as advance:
        for name, rows in given.items():
            with full_precision(rows.device):
                with silence():  # one note says it for all samples
                    dominant[name] = long = find_dominant_rows(rows, surveys[name])
                chosen = _Chosen(usable[name], matched[name], None)
                if long is not None and long.inflate:
                    is_long = surveys[name].long.gather(1, chosen.usable)
                    chosen = chosen._replace(without_long=chosen.usable[~is_long][None])
                report = share_of(advance, 1 / len(given))
                replicates.append(_replicates(rows, chosen, n_bundles, seeds, report))
                drawn = score_sets(rows.only(chosen.matched), seeds.branch("spherical"))[0]
            exact = torch.tensor([0, 0, rows.d], device="cpu")
            spherical.append(torch.cat([exact, drawn[2:].cpu().double()]))
    estimates, deviations = (torch.stack(part, 1) for part in zip(*replicates, strict=True))
    notes = _notes(surveys, usable, dominant)
    notes += _on_own_means(surveys, n, n_units, d, estimates[0].tolist())
    if any(_heavy(surveys[name], rows.d) for name, rows in given.items()):
        notes.append("Some norms have a heavy tail, where IsoScore's intervals can be too narrow.")
    if (n_matched := min(index.shape[1] for index in matched.values())) < max(n):
        rows_used = f"{n_matched:,} random rows" + ", in groups of like sizes" * grouped
        notes.append(f"IsoScore and RankMe depend on n, so each is of {rows_used}.")
    if (shortage := too_few(n_units, grouped)) and (grouped or len(n) > 1):
        notes.append(f"With {shortage}, the intervals can be too narrow.")
    notes = [textwrap.fill(note, 79) for note in notes]
    notes += [str(DISTORTED)] * any(map(lack_labels, given.values()))

    def named(values: Tensor) -> dict[str, Tensor]:
        return dict(zip(COMPARED, values, strict=True))

    return Comparison(
        names=[*given],
        scores=named(estimates),
        standard_errors=named(deviations.norm(dim=-1)),
        spherical=named(torch.stack(spherical, 1)),
        n=n,
        d=d,
        _deviations=named(deviations),
        _zero_rows=[(x.zeros[0], x.zero.shape[1]) for x in surveys.values()],
        _notes=tuple(notes),
        n_groups=n_units if grouped else None,
    )


def _checked(x: Data, name: str) -> Rows:
    rows = Rows.of(x, f"sample {name!r}")
    check_shape(rows.shape, FEWEST_UNITS, rows.names[0])
    if rows.batch:
        raise ValueError(
            f"{rows.names[0]} must have shape (n, d), got {rows.shape}: see ts.as_rows"
        )
    return rows


def _labelled(samples: dict[str, Rows], groups: Any) -> dict[str, Rows]:
    """Equal labels get equal numbers in all samples."""
    by_name = isinstance(groups, Mapping)
    if by_name and (groups.keys() != samples.keys() or any(x is None for x in groups.values())):
        raise ValueError(f"groups must have labels for each of {[*samples]}, and for no other name")
    groups = [*groups] if isinstance(groups, Iterator) else groups
    seen: dict[object, int] = {}
    for name, rows in samples.items():
        try:
            samples[name] = labelled(rows, groups[name] if by_name else groups, FEWEST_UNITS, seen)
        except ValueError as error:
            error.add_note(f"This is about {name!r}. groups may map each name to its own labels.")
            raise
    return samples


def too_few(units: list[int], grouped: bool) -> str:
    """In words, that the samples are smaller than any whose intervals were measured, or nothing."""
    kind = "groups" if grouped else "rows"
    return f"fewer than {_ENOUGH[kind]} {kind}" if min(units) < _ENOUGH[kind] else ""


def check_cost(samples: list[Rows]) -> None:
    """Refuse what would take hours, and warn of a long wait, before any row is read."""
    flops = 0.0
    for rows in samples:
        if (side := min(rows.n, rows.d)) > MAX_COMPARED_SIDE:
            raise ValueError(
                f"{rows.names[0]} has {rows.n:,} rows in {rows.d:,} dimensions, and compare has a "
                f"limit of {MAX_COMPARED_SIDE:,} on the smaller of the two: use a random sample "
                "of some thousands of rows"
            )
        spectra = (USUAL + 2) * _EIGENVALUE_COST * side**3
        flops += (spectra + _PASS_COST * rows.n * rows.d * (side + 1024)) / speed_of(rows.device)
    warn_if_long("this comparison", flops, "use a random sample of some thousands of rows")


class _Chosen(NamedTuple):
    """The numbers of some rows of one sample, `(1, count)`.

    Attributes:
        usable: those for ζ, the mean cosine and the effective dimension.
        matched: those for IsoScore and RankMe, of which every sample has as many.
        without_long: those for the effective dimension, if very long rows would inflate it.
    """

    usable: Tensor
    matched: Tensor
    without_long: Tensor | None


def _replicates(
    rows: Rows, chosen: _Chosen, n_bundles: int, seeds: Seeds, advance: Advance
) -> Replicates:
    """All five scores, on the host."""
    bundled = functools.partial(_bundled, rows, n_bundles, seeds)
    zeta = zeta_replicates(*bundled(chosen.usable))
    of_matched = score_replicates(*bundled(chosen.matched), advance)

    def cosine_and_dimension(index: Tensor) -> Replicates:
        some, bundles = bundled(index)
        if bundles.of_groups:
            return between_replicates(some, bundles)
        if index is chosen.usable and some.n == chosen.matched.shape[1]:
            return of_matched
        return score_replicates(some, bundles, ignore)

    for_cosine = for_dimension = cosine_and_dimension(chosen.usable)
    enough = max(n_bundles, FEWEST_UNITS)
    if chosen.without_long is not None and chosen.without_long.shape[1] >= enough:
        for_dimension = cosine_and_dimension(chosen.without_long)
    fields = zip(zeta, for_cosine, for_dimension, of_matched, strict=True)
    return Replicates(
        *(torch.cat([z, a[:1], b[1:2], c[2:]]).cpu().double() for z, a, b, c in fields)
    )


def _bundled(rows: Rows, count: int, seeds: Seeds, index: Tensor) -> tuple[Rows, Bundles]:
    """Some of the rows, in `count` bundles. Paired samples get the same bundles."""
    some = rows.only(index)
    if rows.groups is None or some.groups is None:
        return some, Bundles.of_rows(some.n, count)
    bundles = Bundles.dealt(rows.groups, seeds, count).only(index)
    if len(np.unique(bundles.numbers)) < min(count, FEWEST_UNITS):  # most groups are left out
        bundles = replace(Bundles.dealt(some.groups, seeds, count), count=count)
    return some, bundles


def _on_own_means(
    surveys: Mapping[str, Survey], n: list[int], units: list[int], d: list[int], zeta: list[float]
) -> list[str]:
    """Centering rows by their own mean lowers ζ̂ and the mean cosine by up to 1 / n."""
    shapes = zip(surveys.values(), n, units, d, strict=True)
    bias = [
        find_fitted(x.sums, rows, width).centered[0] / count for x, rows, count, width in shapes
    ]
    pairs = zip(units, zeta, bias, strict=True)
    if not any(count != units[0] and abs(z - zeta[0]) < abs(b - bias[0]) for count, z, b in pairs):
        return []
    note = (
        "Rows that were centered by their own mean score lower by about 1 / n, which can explain "
        "the differences in zeta and the mean cosine: take equally many rows before centering."
    )
    warn(note)
    return [note]


def _heavy(surveyed: Survey, d: int) -> bool:
    """In few dimensions, even Gaussian rows can be that long."""
    return bool(surveyed.longer_than(_HEAVY_TAIL + 4 / d).any())


def _notes(
    surveys: Mapping[str, Survey],
    orders: Mapping[str, Tensor],
    dominant: Mapping[str, DominantRows | None],
) -> list[str]:
    """One warning for each kind of untidy rows, which the table repeats."""
    left_out, kept, copies, long = (list[str]() for _ in range(4))
    for name, surveyed in surveys.items():
        if surveyed.zeros[0] and not surveyed.discrete:
            still_there = surveyed.zero.gather(1, orders[name]).any()
            (kept if still_there else left_out).append(f"{surveyed.zeros[0]:,} in {name}")
        if surveyed.copies[0] > _MANY_COPIES * surveyed.copy.shape[1]:
            copies.append(f"{surveyed.copies[0]:,} in {name}")
        if (rows := dominant[name]) is not None:
            said = "" if long else "without them the effective dimension is "
            shown = ", as shown" * rows.inflate
            dimension = float(rows.without_them[1])
            long.append(f"{len(rows.numbers):,} in {name} ({said}{dimension:.1f}{shown})")
    sentences = (
        (left_out, "Zero rows were left out, and if they are under half, from paired samples too"),
        (kept, "Nearly all rows are zero, too many to leave out, so they dominate the scores"),
        (copies, "Duplicates are not independent rows, so the errors may be too small"),
        (long, "Rows with very large norms dominate the scores"),
    )
    notes = [printable(f"{words}: {some(which, 4)}.") for which, words in sentences if which]
    for note in notes:
        warn(note)
    return notes
