"""One dataloader's embeddings over one epoch, and the figures drawn from them."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core.base.checks import warn
from .._core.base.distributed import Ranks
from .._core.base.seeds import Seeds
from .._core.diagnosis.collapse import effective_rank, radius_spread
from .._core.diagnosis.evidence import CAUSES
from .._core.diagnosis.explanation import Explanation, first_bandwidth
from .._core.diagnosis.scores import FEWEST_ROWS, SCORES, scores
from .._core.inference.options import Options
from .._core.inference.result import SymmetryResult
from .._explain import explain
from .._testing import symmetry_test
from ..metrics import StreamingSymmetryTest
from ._reservoir import Reservoir

_SCALARS = ("zeta", "zscore", "pvalue", "effective_rank", "radius_spread", *SCORES[:2])


@dataclass(frozen=True)
class Settings:
    """A monitor's options for the test."""

    max_samples: int
    whole_epoch: bool
    explain: bool
    options: dict[str, Any]

    def __post_init__(self) -> None:
        parsed = Options.of(**self.options)
        if self.whole_epoch:
            self.stream(0)
        if self.explain and parsed.symmetry.name not in ("spherical", "elliptical"):
            raise ValueError("explain=True splits spherical asymmetry: drop it, or drop symmetry=")

    def stream(self, seed: int) -> StreamingSymmetryTest:
        options = dict(self.options)
        if options.pop("method", "swap") not in ("auto", "swap"):
            raise ValueError("whole_epoch=True runs the swap test on blocks: drop method=")
        return StreamingSymmetryTest(generator=seed, **options)


@dataclass
class Reading:
    """Scalars by name, which are NaN where there were too few finite rows, and their sources."""

    scalars: dict[str, float] = field(default_factory=dict)
    result: SymmetryResult | None = None
    explanation: Explanation | None = None


class Watch:
    """Collects on the CPU with generators of its own, so training cannot tell that it is there."""

    def __init__(self, settings: Settings, seeds: Seeds, ranks: Ranks) -> None:
        self._settings, self._seed, self._ranks = settings, seeds.root, ranks
        generator = seeds.generator("reservoir", torch.device("cpu"), ranks.rank)
        self._sample = Reservoir(settings.max_samples, generator)
        self._stream = settings.stream(seeds.root) if settings.whole_epoch else None
        self._finite = self._dropped = 0

    def add(self, z: Tensor) -> None:
        kept = z[z.isfinite().all(-1)]
        self._finite += len(kept)
        self._dropped += len(z) - len(kept)
        self._sample.add(kept)
        if self._stream is not None:
            self._stream.to(kept.device).update(kept)

    def read(self, label: str, device: torch.device) -> Reading:
        """Test the rows of all ranks, which must all call this."""
        settings, ranks = self._settings, self._ranks
        finite, dropped = zip(*ranks.gather((self._finite, self._dropped)), strict=True)
        if sum(dropped):
            warn(
                f"{label}: left out {sum(dropped):,} of {sum(dropped) + sum(finite):,} embeddings "
                "that hold NaN or infinity (non-finite values)"
            )
        z = self._sample.rows(ranks).to(device)
        reading = Reading(dict.fromkeys(_SCALARS + (CAUSES if settings.explain else ()), math.nan))
        usable = len(z) if self._stream is None else min(len(z), max(finite))
        if usable < Options.of(**settings.options).least_rows:
            warn(f"{label}: {usable} finite embeddings are too few to test, so NaN is logged")
            return reading

        if self._stream is None:
            result = symmetry_test(z, generator=self._seed, **settings.options)
        else:
            result = self._stream.to(device).result()
        values = [result.zeta[0], result.zscore[0], result.pvalue]
        values += [effective_rank(z.cpu()), radius_spread(z)]
        values += (
            scores(lambda: [z[None]], *z.shape)[0, :2]
            if len(z) >= FEWEST_ROWS
            else z.new_full((2,), math.nan)
        )
        if settings.explain:
            shared = {k: v for k, v in settings.options.items() if k in ("center", "kernel")}
            reading.explanation = explain(z, bandwidth=first_bandwidth(result), **shared)
            values += reading.explanation.parts.unbind()
        agreed = ranks.gather([float(value) for value in values])[0]
        reading.scalars, reading.result = dict(zip(reading.scalars, agreed, strict=True)), result
        return reading
