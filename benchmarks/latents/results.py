"""Each method's setting and score in a world."""

import time
from pathlib import Path
from statistics import fmean, stdev

from benchmarks.tuning import remembered, tune

from .training import Run, train

SEEDS = (0, 1, 2)  # rivals are tuned on the first, which can only flatter them
GRIDS = {"SIGReg": (0.01, 3), "VICReg": (3.0, 3), "InfoNCE": (0.3, 3)}  # the start and the ratio
OURS: tuple[str, ...] = (
    "Gaussian norms",
    "equal norms",
    "without zeta",
    "learnable",
    "twice as wide",
    "twice as wide, no spread",
    "a quarter of the weight",
)


def scores(log: Path, run: Run) -> dict[str, float]:
    def timed() -> dict[str, float]:
        start = time.process_time()
        return train(run)[0] | {"seconds": time.process_time() - start}

    return remembered(log, run, timed)


def setting_of(log: Path, world: str, method: str) -> tuple[float, str]:
    if method in OURS:
        return 2.0 if method.startswith("twice as wide") else 1.0, ""
    return tune(lambda x: scores(log, Run(world, method, x, SEEDS[0]))["r2"], *GRIDS[method])


def summary(log: Path, job: tuple[str, str]) -> str:
    """The mean R², its standard error, and the setting that was tuned or learned."""
    setting, words = setting_of(log, *job)
    runs = [scores(log, Run(*job, setting, seed)) for seed in SEEDS]
    if job[1] == "learnable":
        words = f"σ × {fmean(run['multiplier'] for run in runs):.2f}"
    r2 = [run["r2"] for run in runs]
    return f"{fmean(r2):.3f} ± {stdev(r2) / len(r2) ** 0.5:.3f}" + f" ({words})" * bool(words)
