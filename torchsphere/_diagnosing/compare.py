"""The scores of several samples side by side, with standard errors."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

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
from .._data.group_moments import BUNDLES, by_whole_groups, deal
from .._data.groups import Labels, labelled, on_device
from .._data.own_moments import find_fitted
from .._data.packed_bits import warn_of_packed_bits
from .._data.rows import Rows
from .._data.sample import permutations
from .._data.sequences import DISTORTED, lack_labels
from .._data.survey import Survey, survey
from .comparison import COMPARED, Comparison
from .jackknife import Replicates, between_replicates, score_replicates, zeta_replicates
from .scores import DominantRows, find_dominant_rows, score_sets

_FEWEST_ROWS = 8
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
    surveys = {name: survey(rows, groups=rows.groups) for name, rows in given.items()}
    seeds = Seeds.of(generator)
    orders = {name: _order(rows, surveys, name, seeds) for name, rows in given.items()}
    n, d = [order.shape[1] for order in orders.values()], [rows.d for rows in given.values()]
    units = [given[name].only(order).n_units for name, order in orders.items()]
    bundles = min(BUNDLES, min(n) // 2, *units)

    replicates, spherical, dominant = [], [], {}
    with torch.no_grad(), progress_bar("comparing", True) as advance:
        for name, order in orders.items():
            first, dealt = _first(given[name], order, min(n), seeds), given[name]
            if dealt.groups is not None:
                dealt = replace(dealt, groups=deal(dealt.groups, seeds, bundles))
            rows, few = dealt.only(order), dealt.only(first)
            with full_precision(rows.device):
                with silence():  # one note says it for all samples
                    dominant[name] = long = find_dominant_rows(given[name], surveys[name])
                usual = None
                if long is not None and long.inflate:
                    usual = dealt.only(order[~surveys[name].long.gather(1, order)][None])
                replicates.append(
                    _replicates(rows, few, usual, bundles, share_of(advance, 1 / len(given)))
                )
                drawn = (
                    score_sets(given[name].only(first), seeds.branch("spherical"))[0].cpu().double()
                )
            spherical.append(torch.cat([torch.tensor([0, 0, rows.d], device="cpu"), drawn[2:]]))
    estimates, deviations = (torch.stack(part, 1) for part in zip(*replicates, strict=True))
    notes = _notes(surveys, orders, dominant)
    notes += _on_own_means(surveys, n, units, d, estimates[0].tolist())
    if any(_heavy(surveys[name], rows.d) for name, rows in given.items()):
        notes.append("Some norms have a heavy tail, where IsoScore's intervals can be too narrow.")
    if len(set(n)) > 1:
        notes.append(f"IsoScore and RankMe depend on n, so each is of {min(n):,} random rows.")
    grouped = any(rows.groups is not None for rows in given.values())
    if (shortage := too_few(units, grouped)) and (grouped or len(n) > 1):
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
        n_groups=units if grouped else None,
    )


def _checked(x: Data, name: str) -> Rows:
    rows = Rows.of(x, f"sample {name!r}")
    check_shape(rows.shape, _FEWEST_ROWS, rows.names[0])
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
            samples[name] = labelled(rows, groups[name] if by_name else groups, _FEWEST_ROWS, seen)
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
        spectra = (BUNDLES + 2) * _EIGENVALUE_COST * side**3
        flops += (spectra + _PASS_COST * rows.n * rows.d * (side + 1024)) / speed_of(rows.device)
    warn_if_long("this comparison", flops, "use a random sample of some thousands of rows")


def _order(rows: Rows, surveys: Mapping[str, Survey], name: str, seeds: Seeds) -> Tensor:
    """A random order that depends on n alone, less the rows that are zero in any sample of this n.

    A sample that has collapsed to zero keeps its rows.
    """
    order, zero = permutations(1, rows.n, seeds, rows.device).long(), None
    for other, surveyed in surveys.items():
        paired = surveyed.zero.shape[1] == rows.n and (
            other == name or 2 * surveyed.zeros[0] < rows.n
        )
        if paired and surveyed.zeros[0] and not surveyed.discrete:
            zero = surveyed.zero.to(rows.device) | (False if zero is None else zero)
    kept = order if zero is None else order[~zero.gather(1, order)][None]
    return kept if kept.shape[1] >= _FEWEST_ROWS else order


def _first(rows: Rows, order: Tensor, count: int, seeds: Seeds) -> Tensor:
    """So many of the rows in this `order`, from as few groups as have them."""
    if (groups := rows.only(order).groups) is not None:
        order = order[:, on_device(by_whole_groups(groups, seeds), order)]
    return order[:, :count]


def _replicates(
    rows: Rows, few: Rows, usual: Rows | None, bundles: int, advance: Advance
) -> Replicates:
    """All five scores on the host: the last two of the `few` rows that every sample has.

    If very long rows would inflate the effective dimension, it is that of the `usual` ones.
    """

    def first_two(some: Rows) -> Replicates:
        if some.groups is not None:
            return between_replicates(some, bundles)
        if some is rows and rows.n == few.n:
            return of_few
        return score_replicates(some, bundles, ignore)

    zeta, of_few = zeta_replicates(rows, bundles), score_replicates(few, bundles, advance)
    of_all = of_usual = first_two(rows)
    if usual is not None and usual.n >= max(bundles, _FEWEST_ROWS):
        of_usual = first_two(usual)
    parts = zip(zeta, of_all, of_usual, of_few, strict=True)
    return Replicates(
        *(torch.cat([z, a[:1], b[1:2], c[2:]]).cpu().double() for z, a, b, c in parts)
    )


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
