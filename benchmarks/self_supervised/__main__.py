"""Tune each rival in each cell, choose our one setting on MNIST, and report over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
from dataclasses import dataclass
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import fmean, stdev

from benchmarks.measure import header, row
from benchmarks.rivals import QuickSIGReg

from .training import Run, train

Cell = tuple[str, int, int]
Setting = tuple[float, ...]

CELLS: list[Cell] = list(itertools.product(("Fashion-MNIST", "MNIST"), (16, 256), (32, 512)))
SEEDS = (0, 1, 2)  # settings are chosen with the first, on other images than those reported
# Where each rival's grid starts, and its ratio. The grid grows until its best setting is inside.
GRIDS = {"SIGReg": (0.03, 3), "VISReg": (0.3, 3), "VICReg": (3.0, 3), "InfoNCE": (0.4, 2)}
MOST_SETTINGS = 9
# Our candidates, as weight and spread:
OURS: list[Setting] = [(0.003, 1), (0.01, 0.4), (0.01, 1), (0.03, 0.4), (0.03, 1)]
DEFAULT, BLOCK = (1, 0), 32


@dataclass(frozen=True)
class Log:
    """The finished runs, in a file of JSON lines."""

    path: Path
    fashion: Path

    def scores(self, run: Run) -> dict[str, float]:
        key = json.dumps(run)
        for line in self.path.read_text().splitlines():
            if line.startswith(key) and line.endswith("}"):
                return dict(json.loads(line.removeprefix(key)))
        scores = train(run, self.fashion)
        with self.path.open("a") as file:
            file.write(f"\n{key} {json.dumps(scores)}")
        return scores

    def merit(self, cell: Cell, method: str, setting: Setting) -> float:
        scores = self.scores(Run(*cell, method, setting, SEEDS[0]))
        return (scores["validation linear"] + scores["validation neighbours"]) / 2


def tuned(log: Log, cell: Cell, method: str) -> tuple[Setting, str]:
    """A rival's best setting in one cell, and the range that was tried."""
    start, ratio = GRIDS[method]
    steps = [-1, 0, 1]
    while True:
        grid = [(float(f"{start * ratio**step:.2g}"),) for step in steps]
        best = max(grid, key=functools.partial(log.merit, cell, method))
        inside = best in grid[1:-1]
        if inside or len(grid) == MOST_SETTINGS:
            edge = "" if inside else ", at the edge"
            return best, f"{best[0]:g} of {grid[0][0]:g} to {grid[-1][0]:g}{edge}"
        steps = [steps[0] - 1, *steps] if best == grid[0] else [*steps, steps[-1] + 1]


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


def choose_ours(log: Log, pool: Pool) -> Setting:
    """The candidate that does best on MNIST's validation images, over all four cells."""
    cells, merits = [cell for cell in CELLS if cell[0] == "MNIST"], {}
    header("weight, spread", *(f"batch {batch}, width {width}" for _, batch, width in cells))
    for setting in OURS:
        found = pool.starmap(log.merit, [(cell, "ours", setting) for cell in cells], 1)
        merits[setting] = fmean(found)
        row(setting, *(f"{100 * merit:.1f}" for merit in found))
    return max(merits, key=merits.__getitem__)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--log", type=Path, default=Path("runs/self_supervised.log"))
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    if not args.fashion.is_dir():
        parser.error("install Debian's dataset-fashion-mnist, or pass its folder as --fashion")
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    log = Log(args.log, args.fashion)
    QuickSIGReg().check()
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        ours, fashion = choose_ours(log, pool), CELLS[:4]
        floors = itertools.product(("Fashion-MNIST", "MNIST"), ("raw pixels", "untrained"))
        jobs: list[tuple[Cell, str, Setting | None]] = [
            *(((data, 0, 0), method, ()) for data, method in floors),
            *((cell, "ours", ours) for cell in CELLS),
            *((cell, "ours", (*ours, BLOCK)) for cell in fashion if cell[1] > BLOCK),
            *((cell, method, None) for cell in CELLS for method in GRIDS),
            *((cell, "ours", DEFAULT) for cell in fashion),
        ]
        header("data", "batch", "width", "loss", "setting", "linear", "neighbours", "rank")
        for cells in pool.imap(functools.partial(line, log), jobs):
            row(*cells)


if __name__ == "__main__":
    main()
