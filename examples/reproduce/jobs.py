"""One test at one point: the unit of work that is run in parallel, saved, and resumed."""

import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

import torchsphere as ts
from examples.magic import load_magic

from . import rivals
from .laws import Point, sampler

ALPHA = 0.05
RIVALS = ("OT", "DT", "PP")
CLASSES = {"MAGIC-1": "g", "MAGIC-2": "h"}


class Job(NamedTuple):
    """Everything that a rejection rate depends on."""

    point: Point
    test: str
    repetitions: int
    n_resamples: int
    seed: int


def run(job: Job, magic: Path | None) -> float:
    """The rejection rate. Its seed comes from the job alone, not from the order of the jobs."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.SymmetryWarning)  # the paper's settings draw several
    point, seed = job.point, zlib.crc32(repr(job).encode())
    source: Any = sampler(point)
    if point.example in CLASSES:
        assert magic is not None
        source = torch.from_numpy(load_magic(magic)[CLASSES[point.example]])
    if job.test in RIVALS:
        return _run_rival(job, source, Generator().manual_seed(seed))

    # Stopping at this many exceedances saves time and changes no verdict at level ALPHA.
    decided = int(ALPHA * (job.n_resamples + 1)) + 1
    options: dict[str, dict[str, Any]] = {
        "paper": {"bandwidth": "paper"},
        "default": {},
        "rotation": {"method": "rotation", "stop_after": decided},
    }
    result = ts.power(
        source,
        point.n,
        repetitions=job.repetitions,
        center=point.center,
        n_resamples=job.n_resamples,
        progress=False,
        generator=seed,
        **options[job.test],
    )
    return float(result.rate)


def data_sets(source: Any, n: int, count: int, generator: Generator) -> Tensor:
    """`count` samples from a sampler, or subsamples of a data set, in float64."""
    if callable(source):
        x: Tensor = source(count * n, generator).double().view(count, n, -1)
        return x
    picks = [torch.randperm(len(source), generator=generator)[:n] for _ in range(count)]
    return torch.stack([source[pick] for pick in picks])


def centered(x: Tensor, center: str | None, steps: int = 200) -> Tensor:
    """Differences of the two halves, or the rows less `steps` of Weiszfeld's spatial median."""
    half = x.shape[1] // 2
    if center != "median":
        return x if center is None else x[:, :half] - x[:, half : 2 * half]
    point = x.mean(1, keepdim=True)
    for _ in range(steps):
        weights = 1 / (x - point).norm(dim=-1, keepdim=True).clamp(min=1e-12)
        point = (weights * x).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    return x - point


def _run_rival(job: Job, source: Any, generator: Generator) -> float:
    x = centered(data_sets(source, job.point.n, job.repetitions, generator), job.point.center, 50)
    if job.test == "DT":
        pvalues = rivals.diks_tong(x, job.n_resamples, generator)
    elif job.test == "PP":
        pvalues = rivals.projection_pursuit(x, generator)
    else:
        pvalues = rivals.optimal_transport(x)
    return float((pvalues <= ALPHA).double().mean())
