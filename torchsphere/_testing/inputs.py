"""The first step of a test: what the caller passed, checked on every rank."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from .._base.advice import IN_BLOCKS
from .._base.devices import DeviceLike, check_device
from .._base.distributed import Ranks
from .._base.limits import check_block, check_shape
from .._base.seeds import GeneratorLike, Seeds
from .._base.warning import warn
from .._data.arrays import Data
from .._data.center import fit_center
from .._data.groups import labelled
from .._data.rows import Rows
from .._data.survey import require_finite
from .._kernels.bandwidth import fit_bandwidths
from .options import Options
from .units.groups import Groups
from .units.rows import ROWS, Units


class Inputs(NamedTuple):
    """What is tested.

    Attributes:
        augmented: the rows' twins, if the caller has fixed those.
        lengths: `(m, n)`, if the centered rows are to be given these.
    """

    rows: Rows
    augmented: Rows | None
    options: Options
    seeds: Seeds
    lengths: Tensor | None = None

    @property
    def units(self) -> Units:
        return ROWS if self.rows.groups is None else Groups(self.rows)

    def accepts(self, grouped: bool = False, **changes: Any) -> bool:
        """Whether the call would run with these options changed, so that advice may name them."""
        try:
            options = self.options.but(**changes)
            options.check_twins(self.augmented)
            if grouped or self.rows.groups is not None:
                check_options_for_groups(options, self.rows.ranks.size)
        except ValueError:
            return False
        return True

    def for_sets(self, which: slice) -> "Inputs":
        """Those of some of the data sets."""
        augmented = None if self.augmented is None else self.augmented.sets(which)
        options = self.options.for_sets(which)
        return self._replace(rows=self.rows.sets(which), augmented=augmented, options=options)

    def branch(self, name: object) -> "Inputs":
        """The same, with other seeds."""
        return self._replace(seeds=self.seeds.branch(name))

    def only(self, index: Tensor) -> "Inputs":
        """Those of the rows with these numbers, `(m, count)`."""
        augmented = None if self.augmented is None else self.augmented.only(index)
        return self._replace(rows=self.rows.only(index), augmented=augmented)


def validate(
    x: Data,
    augmented: Data | None,
    groups: object,
    given: Mapping[str, Any],
    generator: GeneratorLike,
    device: DeviceLike,
    ranks: Ranks,
) -> Inputs:
    """Check the arguments, and join the ranks' rows. An error on one rank is raised on all."""
    with ranks.together():
        place = None if device is None else check_device(device)
        options, rows = Options.of(**given), Rows.of(x).to(place)
        twins = None if augmented is None else Rows.of(augmented, "augmented").to(place)
        seeds = Seeds.of(generator)
    seeds = _agree(options, seeds, twins is not None, ranks)
    rows, twins = rows.joined(ranks), None if twins is None else twins.joined(ranks)
    with ranks.together():
        options = fit_options(options, rows)
        if twins is not None:
            _check_twins(twins, rows, options)
        if groups is not None or rows.groups is not None:  # before the labels take memory
            check_pairs(min(options.block_size or rows.n, options.tested(rows.n)), rows.d)
            check_options_for_groups(options, ranks.size, twins is not None)
            rows = labelled(rows, groups)
    if options.gaussian and len(rows.batch) > 1:
        warn(
            f"x has shape {rows.shape}, which counts as {rows.m:,} data sets of {rows.n:,} rows. "
            "If these are latents (n, c, h, w), pass x.flatten(1), and if data sets, flatten those"
        )
    return Inputs(rows, twins, options, seeds)


def fit_options(options: Options, rows: Rows) -> Options:
    """Check the options against the shape of the data, and give each data set its own."""
    check_shape(rows.shape, name=rows.names[0])
    if rows.n < options.least_rows:
        raise ValueError(
            f"x needs at least {options.least_rows} rows with these options, to leave at least 2 "
            f"observations to test, got {rows.n}"
        )
    return replace(
        options,
        center=fit_center(options.center, rows),
        bandwidth=fit_bandwidths(options.bandwidth, rows.batch),
    )


def check_pairs(block: int, d: int) -> None:
    check_block(block, d, IN_BLOCKS)


def _check_twins(twins: Rows, rows: Rows, options: Options) -> None:
    options.check_twins(twins)
    if (twins.shape, twins.device) != (rows.shape, rows.device):
        raise ValueError(
            f"augmented must have the shape and device of x, {rows.shape} on {rows.device}, "
            f"got {twins.shape} on {twins.device}"
        )
    require_finite(twins)


def _agree(options: Options, seeds: Seeds, has_twins: bool, ranks: Ranks) -> Seeds:
    """Require the same options on every rank, and adopt the first rank's seed.

    Each block's twins come from its own stream of that seed, so how the ranks were seeded cannot
    make two of them draw alike.
    """
    if ranks.size == 1:
        return seeds

    def comparable(value: Any) -> Any:
        return value.tolist() if isinstance(value, Tensor) else value

    mine = vars(options) | {
        "symmetry": options.symmetry.name,
        "kernel": type(options.kernel).__name__,
        "center": comparable(options.center),
        "bandwidth": [(comparable(b.base), comparable(b.factor)) for b in options.bandwidth],
        "augmented": has_twins,
    }
    peers = ranks.gather((mine, seeds))
    differing = [name for name in mine if any(theirs[name] != mine[name] for theirs, _ in peers)]
    if differing:
        raise ValueError(f"every rank must pass the same options, but {differing} differ")
    return peers[0][1]


def check_options_for_groups(options: Options, ranks: int = 1, twins: bool = False) -> None:
    """This is the one place that refuses options for groups."""
    no_differences = options.symmetry.negates or twins
    unknown_center = "the center as a vector" if no_differences else "center='differences'"
    for asked, what, instead in (
        (options.elliptical, "a fitted shape", "test one row of each group, without groups="),
        (options.estimates_center, "an estimated center", f"pass {unknown_center}"),
        (
            options.method == "rotation" and options.block_size,
            "the rotation test in blocks",
            "drop method or block_size",
        ),
        (
            options.symmetry.draw_whole is None,
            "a symmetry function",
            "transform each group as a whole yourself, and pass the result as augmented=",
        ),
        (
            ranks > 1,
            "several ranks",
            "gather the rows and the labels, and pass distributed=False",
        ),
    ):
        if asked:
            raise ValueError(f"groups has no exact test with {what}: {instead}")
