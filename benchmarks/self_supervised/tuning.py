"""Tuning and repeating runs, each of which is saved as it ends."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

from benchmarks.tuning import remembered, tune

from .training import Run, train

Cell = tuple[str, int, int]
Setting = tuple[float, ...]

SEEDS = (0, 1, 2)  # settings are chosen with the first, on other images than those reported
# Where each rival's grid starts, and its ratio. The grid grows until its best setting is inside.
GRIDS = {"SIGReg": (0.27, 3), "VISReg": (2.7, 3), "VICReg": (3.0, 3), "InfoNCE": (0.2, 2)}


@dataclass(frozen=True)
class Log:
    """The finished runs, in a file of JSON lines."""

    path: Path
    fashion: Path

    def scores(self, run: Run) -> dict[str, float]:
        return remembered(self.path, run, lambda: train(run, self.fashion))

    def merit(self, cell: Cell, method: str, setting: Setting) -> float:
        scores = self.scores(Run(*cell, method, setting, SEEDS[0]))
        return (scores["validation linear"] + scores["validation neighbours"]) / 2

    def rank(self, cell: Cell, method: str, setting: Setting) -> float:
        return self.scores(Run(*cell, method, setting, SEEDS[0]))["rank"]


def tuned(log: Log, cell: Cell, method: str) -> tuple[Setting, str]:
    """A rival's best setting in one cell, and the range that was tried."""
    best, words = tune(lambda setting: log.merit(cell, method, (setting,)), *GRIDS[method])
    return (best,), words


def line(log: Log, job: tuple[Cell, str, Setting | None]) -> list[object]:
    """A row of the table. Without a setting, the method is tuned first."""
    cell, method, setting = job
    setting, words = tuned(log, cell, method) if setting is None else (setting, str(setting or ""))
    runs = [log.scores(Run(*cell, method, setting, seed)) for seed in SEEDS]
    cells = []
    for name in ("test linear", "test neighbours"):
        values = [100 * scores[name] for scores in runs]
        cells.append(f"{fmean(values):.1f} ± {stdev(values) / len(values) ** 0.5:.1f}")
    return [*cell, method, words, *cells, f"{fmean(s.get('rank', 0) for s in runs):.0f}"]
