"""One dataloader's embeddings since the last reading, and the figures drawn from them."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from .._base.distributed import Ranks
from .._base.limits import MAX_NUMBER
from .._base.numerics import norm, radii
from .._base.seeds import Seeds
from .._base.warning import silence, warn
from .._data.arrays import Array
from .._data.center import Center, parse_center
from .._data.groups import labelled
from .._data.rows import Rows
from .._diagnosing.evidence import CAUSES
from .._diagnosing.explain import explain
from .._diagnosing.explanation import Explanation, first_bandwidth
from .._diagnosing.local_dimension import NEIGHBOURS, SAMPLES, beside_spherical, distinct_sample
from .._diagnosing.scores import FEWEST_ROWS, SCORES, effective_rank, radius_spread, score_tidily
from .._testing.inputs import check_options_for_groups, fit_options
from .._testing.options import GaussianHypothesis, Options
from .._testing.results.result import SymmetryResult
from .._testing.symmetry import gaussian_test, symmetry_test
from ..metrics import StreamingSymmetryTest
from ._fallback import Fallback
from ._labels import as_groups
from ._reservoir import Reservoir
from ._within import WithinShare

_SCALARS = ("zeta", "zscore", "pvalue", "effective_rank", "radius_spread", *SCORES[:2])
_LOCAL = ("local_dimension", "local_dimension_spherical")
_QUERIES = 512  # whose neighbours give the local dimension, to within about 2%
_GAUSSIAN = ("gaussian_pvalue", "fitted_std")
_COLLAPSED = 0.05  # of the common vector, which is a mean cosine of 0.999
_STREAMED_ROWS = 8192
_DEVICE_NUMBERS = 2**21  # a test takes several times its rows, so larger samples stay on the host


@dataclass(frozen=True)
class Settings:
    """A monitor's options for the test."""

    max_samples: int
    whole_epoch: bool
    explain: bool
    options: dict[str, Any]
    gaussian: GaussianHypothesis | None = None
    layout: str = ""
    grouped: bool = False

    def __post_init__(self) -> None:
        parsed = Options.of(**self.options)
        Options.of(gaussian=self.gaussian, **self.shared)
        if self.grouped and self.whole_epoch:
            raise ValueError(
                "whole_epoch=True takes independent rows only: drop it and raise max_samples, or "
                "call symmetry_test(x, groups=labels, block_size=512) on all rows"
            )
        if self.grouped:
            check_options_for_groups(parsed)
        if self.whole_epoch:
            self.stream(0)
        if self.explain and parsed.symmetry.name not in ("spherical", "elliptical"):
            raise ValueError("explain=True splits spherical asymmetry: drop it, or drop symmetry=")

    @property
    def has_positions(self) -> bool:
        return len(self.layout) > len("nd")

    @property
    def shared(self) -> dict[str, Any]:
        """The options that the Gaussian test takes too."""
        names = ("center", "kernel", "n_resamples", "block_size")
        return {name: value for name, value in self.options.items() if name in names}

    def stream(self, seed: int) -> StreamingSymmetryTest:
        options = dict(self.options)
        if options.pop("method", "swap") not in ("auto", "swap"):
            raise ValueError("whole_epoch=True runs the swap test on blocks: drop method=")
        return StreamingSymmetryTest(generator=seed, **options)


@dataclass
class Reading:
    """Scalars by name, which are NaN where the rows allowed none, and their sources."""

    label: str
    scalars: dict[str, float]
    result: SymmetryResult | None = None
    explanation: Explanation | None = None
    norms: Tensor | None = None  # over the standard deviation that the Gaussian test assumes

    def add(self, **values: Any) -> None:
        self.scalars.update({name: float(value) for name, value in values.items()})


class Watch:
    """Collects with generators of its own and no wait for the device, so training cannot tell."""

    def __init__(self, settings: Settings, seeds: Seeds, ranks: Ranks, fallback: Fallback) -> None:
        self._settings, self._seeds, self._ranks, self._fallback = settings, seeds, ranks, fallback
        keys = seeds.generator("reservoir", torch.device("cpu"), ranks.rank)
        self._sample = Reservoir(settings.max_samples, keys)
        self._groups: Array | None = None  # of the sample that is being read
        self._stream = settings.stream(seeds.root) if settings.whole_epoch else None
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self._counts: Tensor | None = None  # of the usable rows, and of those that are not finite
        self._positions: dict[torch.device, torch.Generator] = {}
        self.within, self.batches = WithinShare(), 0

    def generator(self, device: torch.device) -> torch.Generator:
        """What picks positions."""
        if device not in self._positions:
            self._positions[device] = self._seeds.generator("positions", device, self._ranks.rank)
        return self._positions[device]

    def add(self, z: Tensor, real: Tensor | None = None, labels: Tensor | None = None) -> None:
        self._fallback.run(self._add, self._sample.draw_keys(len(z)), z, real, labels)
        self.batches += 1
        if sum(len(z) for z, _ in self._waiting) >= min(
            _STREAMED_ROWS, _DEVICE_NUMBERS // z.shape[1]
        ):
            self._flush()

    def _add(self, keys: Tensor, z: Tensor, real: Tensor | None, labels: Tensor | None) -> None:
        """Whatever takes memory comes before the sample is changed."""
        finite = (z.abs() <= min(MAX_NUMBER, torch.finfo(z.dtype).max)).all(-1)
        usable = finite if real is None else finite & real
        counts = torch.stack([usable, ~finite]).sum(-1)
        counts = counts if self._counts is None else counts + self._counts.to(z.device)
        for_the_stream = [] if self._stream is None else [(z.clone(), usable)]
        self._sample.add(keys, z, usable, labels)
        self._counts = counts
        self._waiting += for_the_stream

    def _flush(self) -> None:
        """Leaving rows out takes a read from the device, so many batches share one."""
        waiting, self._waiting = self._waiting, []
        if self._stream is None:
            return
        if self._fallback.on_host:
            waiting = [(z.cpu(), usable.cpu()) for z, usable in waiting]
        try:
            for _, alike in itertools.groupby(waiting, lambda pair: pair[0].shape[1]):
                z, usable = map(torch.cat, zip(*alike, strict=True))
                self._stream.to(z.device).update(z[usable])
        except RuntimeError as error:  # sums that are half updated would make the test inexact
            self._fallback.notice(error, ". This one reading tests the sample, not the whole epoch")
            self._stream = None

    def read(self, label: str, device: torch.device) -> Reading:
        """Test the rows of all ranks, which must all call this."""
        settings, ranks = self._settings, self._ranks
        self._flush()
        if not all(ranks.gather(self._stream is not None)):
            self._stream = None
        counts = [0, 0] if self._counts is None else self._counts.tolist()
        finite, dropped = zip(*ranks.gather(counts), strict=True)
        if sum(dropped):
            warn(
                f"{label}: left out {sum(dropped):,} of {sum(dropped) + sum(finite):,} embeddings "
                "that hold NaN or infinity (non-finite values)"
            )
        z, labels = self._sample.sample(ranks)
        names = _SCALARS + _LOCAL + CAUSES * bool(settings.explain)
        names += _GAUSSIAN * bool(settings.gaussian)
        reading = Reading(label, dict.fromkeys(names, math.nan))
        if settings.grouped:
            self._groups = as_groups(labels)
            reading.add(groups=len(labels.unique()))
        if settings.has_positions:
            self._measure_within(reading)
        usable = len(z) if self._stream is None else min(len(z), max(finite))
        if usable < (options := Options.of(**settings.options)).least_rows:
            warn(f"{label}: {usable} finite embeddings are too few to test, so NaN is logged")
            return reading

        if self._stream is not None and not self._streamed_enough():
            self._stream = None
        tested = z
        if z.numel() <= _DEVICE_NUMBERS:
            tested = self._fallback.run(lambda: z if self._fallback.on_host else z.to(device))
        fit_options(options, Rows.of(tested))  # options that do not fit the shape are an error
        tests = (self._measure_locally, self._test, self._explain, self._test_gaussian)
        for measure, rows in ((self._measure_collapse, z), *((test, tested) for test in tests)):
            try:
                self._fallback.run(measure, reading, rows)
            except (ValueError, torch.linalg.LinAlgError) as error:  # type: ignore[attr-defined]
                # Whatever the embeddings have become, the run that is being watched must go on.
                warn(f"{label}: NaN is logged, as {error}")
        reading.scalars = ranks.gather(reading.scalars)[0]
        return reading

    def _measure_within(self, reading: Reading) -> None:
        reading.add(within_share=(share := self.within.value(self._ranks)))
        if math.isnan(share):
            say = warn if "v" in self._settings.layout else rank_zero_info
            say(
                f"{reading.label}: within_share is NaN, since no two samples had several views or "
                "positions. module= reads a step's first call only, so if the encoder is called "
                "once for each view, return the stacked views from the step, and use key="
            )

    def _measure_collapse(self, reading: Reading, z: Tensor) -> None:
        center = self._settings.options.get("center")
        if (z == z[0]).all() and (isinstance(center, str) or not z.any()):
            point = "one point" if z.any() else "zero"
            warn(
                f"{reading.label}: all embeddings have collapsed to {point}. About its own center "
                "that is spherical, so zeta and the p-value can look perfect, and a checkpoint "
                "that they choose would be this one: choose by your task's score"
            )
        elif not isinstance(center, str) and _is_one_vector(z, parse_center(center)):
            warn(
                f"{reading.label}: all embeddings have collapsed to one vector plus a little "
                "noise. The logged dimensions are those of the noise, however healthy they look"
            )
        reading.add(effective_rank=effective_rank(z), radius_spread=radius_spread(z))
        if len(z) >= FEWEST_ROWS:
            rows = labelled(Rows.of(z), self._groups, FEWEST_ROWS)
            cosine, dimension, *_ = score_tidily(rows, name=reading.label).scores[0]
            reading.add(mean_cosine=cosine, effective_dimension=dimension)

    def _measure_locally(self, reading: Reading, z: Tensor) -> None:
        """A few distinct points have dimension 0. Too few rows leave it NaN."""
        rows = labelled(Rows.of(z), self._groups)
        distinct, index = distinct_sample(rows, SAMPLES, self._seeds)
        if len(distinct) > NEIGHBOURS:
            values = beside_spherical(
                distinct, NEIGHBOURS, _QUERIES, self._seeds, rows.only(index[None]).groups
            )
            reading.add(**dict(zip(_LOCAL, values, strict=True)))
        elif len(z) > 2 * NEIGHBOURS:
            reading.add(**dict.fromkeys(_LOCAL, 0))

    def _test(self, reading: Reading, z: Tensor) -> None:
        options = self._settings.options
        if self._stream is not None:
            # The ranks join their sums, so none may run out of memory alone.
            result = self._stream.cpu().result()
        else:
            result = symmetry_test(z, groups=self._groups, generator=self._seeds.root, **options)
        reading.add(zeta=result.zeta[0], zscore=result.zscore[0], pvalue=result.pvalue)
        reading.result = result

    def _streamed_enough(self) -> bool:
        """About a center a stream leaves out zero rows, which in a collapse are nearly all."""
        assert self._stream is not None
        seen = max(self._ranks.gather(int(self._stream.seen)))
        return seen >= Options.of(**self._settings.options).least_rows

    def _explain(self, reading: Reading, z: Tensor) -> None:
        if self._settings.explain and reading.result is not None:
            shared = {k: v for k, v in self._settings.options.items() if k in ("center", "kernel")}
            with silence():  # the test has said it all
                explanation = explain(
                    z, groups=self._groups, bandwidth=first_bandwidth(reading.result), **shared
                )
            reading.add(**dict(zip(CAUSES, explanation.parts, strict=True)))
            reading.explanation = explanation

    def _test_gaussian(self, reading: Reading, z: Tensor) -> None:
        if (gaussian := self._settings.gaussian) is not None:
            with silence():
                result = gaussian_test(
                    z,
                    groups=self._groups,
                    std=gaussian.std,
                    generator=self._seeds.root,
                    **self._settings.shared,
                )
            reading.add(gaussian_pvalue=result.pvalue, fitted_std=result.fitted_std)
            center = parse_center(self._settings.shared.get("center"))
            centered = z - center.to(z) if isinstance(center, Tensor) else z
            reading.norms = radii(centered) / (gaussian.std or reading.scalars["fitted_std"] or 1)


def _is_one_vector(z: Tensor, center: Center) -> bool:
    """Whether the rows differ a little, and far less than a pretrained model's.

    Those can have a mean cosine of 0.99 or more. But a few huge coordinates cause that, and the
    others vary. Medians keep a few outliers from deciding either way.
    """
    z = z.double() - center.to(z.device) if isinstance(center, Tensor) else z.double()
    middle = z.median(0).values
    noise = (z - middle).abs().quantile(0.9, dim=0, interpolation="higher")
    small = 0 < norm(noise) < _COLLAPSED * norm(middle)
    return len(z) > NEIGHBOURS and bool(small and (noise / middle.abs()).nanmedian() < 0.15)
