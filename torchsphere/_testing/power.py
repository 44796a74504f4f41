"""How often the test rejects, and how many rows it needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_count, check_probability
from .._base.limits import check_block, check_shape
from .._base.pickling import public
from .._base.progress import progress_bar
from .._base.seeds import GeneratorLike, Seeds
from .._base.slowness import warn_if_long
from .._base.workspace import chunk_size
from .._data.arrays import Data, as_tensor
from .._data.groups import refuses_groups
from .._data.rows import Rows
from .._data.survey import require_finite
from .engine import run_test
from .options import Options
from .planning import choose_route
from .routes.route import Workload

Sampler: TypeAlias = Callable[[int, torch.Generator], Data]
_Draw: TypeAlias = Callable[[int, int, torch.Generator], Tensor]

_CPU = torch.device("cpu")
_MOST_AT_ONCE = 100
_COARSE_LEVEL = 0.05


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PowerResult:
    """The result of `power`. Its tensors have the shape of the `n` that was given.

    Attributes:
        n: the sample sizes.
        rate: the share of repetitions that rejected.
        standard_error: that of `rate`, √(rate (1 − rate) / repetitions).
        repetitions: the number of tests at each n.
        alpha: the significance level.

    Examples:
        >>> result = ts.power(torch.randn(500, 4) + 2, [20, 40], repetitions=10, generator=0)
        >>> result.rate.tolist()
        [1.0, 1.0]
    """

    n: Tensor
    rate: Tensor
    standard_error: Tensor
    repetitions: int
    alpha: float

    def rows_needed(self, target: float = 0.8) -> int | None:
        """The smallest n tried that rejects at least this often, or `None` if none does."""
        enough = self.n[self.rate >= check_probability("target", target)]
        return int(enough.min()) if len(enough) else None

    def __repr__(self) -> str:
        columns = (t.reshape(-1).tolist() for t in (self.n, self.rate, self.standard_error))
        return "\n  ".join(
            [
                f"Rejection rate at α = {self.alpha:g}, from {self.repetitions:,} repetitions",
                f"{'rows':>8} {'rate':>7} {'std. error':>11}",
                *(f"{n:8,} {p:7.3f} {error:11.3f}" for n, p, error in zip(*columns, strict=True)),
            ]
        )


@refuses_groups("call symmetry_test(x, groups=labels) on simulated data sets")
def power(
    source: Sampler | Data,
    n: int | Sequence[int],
    *,
    repetitions: int = 1000,
    alpha: float = 0.05,
    progress: bool = True,
    generator: GeneratorLike = None,
    **options: object,
) -> PowerResult:
    """Estimate how often `symmetry_test` rejects, at one or several sample sizes.

    Args:
        source: where the samples come from.

            - a function `(count, generator)` that returns independent rows `(count, d)`. The
              generator is on the default device.
            - a data set `(N, d)` to subsample without replacement. That stands in for fresh data
              only while n is well below N.
        n: the sample size, or several.
        repetitions: the number of tests at each n.
        alpha: a test rejects if its p-value is at most this.
        progress: show a progress bar on a terminal.
        generator: a `torch.Generator`, a seed, or `None` for the global generator.
        options: passed to `symmetry_test`.

    Returns:
        A `PowerResult`, with a rate for each n.

    Raises:
        ValueError: if the function returns another shape, or the data set has fewer than n rows.

    Examples:
        >>> def stretched(count, generator):
        ...     return torch.randn(count, 3, generator=generator) * torch.tensor([2.0, 1.0, 1.0])
        >>> ts.power(stretched, [20, 200], repetitions=100, generator=0).rows_needed(0.8)
        200
    """
    given = torch.as_tensor(n, device=_CPU)
    sizes = [check_count("n", size, 2) for size in given.reshape(-1).tolist()]
    check_count("the number of sample sizes", len(sizes))
    check_count("repetitions", repetitions)
    check_probability("alpha", alpha)
    given_options: dict[str, Any] = options
    others = {
        name: given_options.pop(name) for name in ("augmented", "distributed") if name in options
    }
    seeds = Seeds.of(generator)
    device = torch.get_default_device() if callable(source) else _CPU
    draw = _sampling(source) if callable(source) else _subsampling(source, max(sizes))
    probe = Rows.of(draw(1, 2, seeds.generator("probe", device)))
    check_block(max(sizes), d := probe.d, "use a smaller n")
    # The tests share the budget for refits, unless the level needs all their resamples.
    simulated = repetitions * len(sizes) if alpha >= _COARSE_LEVEL else 1
    asked, one = Options.of(**given_options), Workload.of(probe)
    enough = (size for size in sizes if size >= asked.least_rows)
    routes = (choose_route(asked, one._replace(n=size), simulated=simulated) for size in enough)
    flops = repetitions * sum(route.flops for route in routes) / one.speed
    warn_if_long("this simulation", flops, "ask for fewer repetitions, rows or resamples")

    rates = []
    with progress_bar("power", progress) as advance:
        for size in sizes:
            step, rejected = min(_MOST_AT_ONCE, 4 * chunk_size(size * d, _CPU)), 0
            for start in range(0, repetitions, step):
                count, branch = min(step, repetitions - start), seeds.branch(size, start)
                x = draw(count, size, branch.generator("data", device))
                result = run_test(
                    x, given_options, generator=branch.root, simulated=simulated, **others
                )
                rejected += int((result.pvalue <= alpha).sum())
                advance(count * size / (repetitions * sum(sizes)))
            rates.append(rejected / repetitions)
    rate = torch.tensor(rates, dtype=torch.float64, device=_CPU).reshape(given.shape)
    return PowerResult(
        given, rate, (rate * (1 - rate) / repetitions).sqrt(), int(repetitions), float(alpha)
    )


def _sampling(sampler: Sampler) -> _Draw:
    def draw(sets: int, n: int, generator: torch.Generator) -> Tensor:
        rows = as_tensor(sampler(sets * n, generator), "the sampler's result")
        if rows.ndim != 2 or len(rows) != sets * n:
            raise ValueError(
                f"the sampler was asked for {sets * n} rows, so it must return shape "
                f"({sets * n}, d), got {tuple(rows.shape)}"
            )
        return rows.reshape(sets, n, -1)

    return draw


def _subsampling(data: Data, largest: int) -> _Draw:
    rows = Rows.of(data, "source")
    check_shape(rows.shape, name="source")
    if rows.batch:
        raise ValueError(f"source must be one data set of shape (N, d), got {rows.shape}")
    if largest > rows.n:
        raise ValueError(f"source has {rows.n:,} rows, too few for subsamples of n = {largest:,}")
    require_finite(rows)

    def draw(sets: int, n: int, generator: torch.Generator) -> Tensor:
        host = np.random.default_rng(
            int(torch.randint(2**62, (), generator=generator, device=_CPU))
        )
        index = np.concatenate([host.choice(rows.n, n, replace=False) for _ in range(sets)])
        return rows.take(torch.from_numpy(index).to(rows.device)[None]).reshape(sets, n, -1)

    return draw
