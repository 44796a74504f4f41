"""Tuning and repeating training runs. Each is saved as it ends, so that a benchmark can resume."""

import argparse
import functools
import itertools
import json
import math
import multiprocessing
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from benchmarks.measure import header, row
from benchmarks.ours import LEARNED, OURS, STUDENT, TUNED

SEEDS = (0, 1, 2)
UNREPORTED_SEED = 3
MOST_SETTINGS = 9

Scores = dict[str, float]


class Run(NamedTuple):
    """`setting` is a weight or a temperature, or 0 for a method that has neither."""

    recipe: str
    method: str
    setting: float
    seed: int


class Grid(NamedTuple):
    """Settings that grow by a `ratio`, rounded to so many `digits`. Tuning begins at `start`."""

    start: float
    ratio: float
    digits: int = 2

    def at(self, step: int) -> float:
        return float(f"{self.start * self.ratio**step:.{self.digits}g}")


def our_grid(start: float) -> Grid:
    """The weights 0.1, 0.3, 1, 3 and so on."""
    return Grid(10 ** (round(2 * math.log10(start)) / 2), 10**0.5, digits=1)


def remembered(log: Path, run: object, train: Callable[[], Scores]) -> Scores:
    """The scores of a run: from its line in the log, or else from training it now."""
    key = json.dumps(run)
    for line in log.read_text().splitlines():
        if line.startswith(key) and line.endswith("}"):
            return dict(json.loads(line.removeprefix(key)))
    start = time.process_time()
    scores = train() | {"seconds": time.process_time() - start}
    with log.open("a") as file:
        file.write(f"\n{key} {json.dumps(scores)}")
    return scores


def tune(merit: Callable[[float], float], settings: Grid) -> tuple[float, str]:
    """The best setting, and the range tried. The grid grows until its best setting is inside."""
    steps = [-1, 0, 1]
    while True:
        grid = [settings.at(step) for step in steps]
        best = max(grid, key=merit)
        inside = best in grid[1:-1]
        if inside or len(grid) == MOST_SETTINGS:
            edge = "" if inside else ", at the edge"
            return best, f"{best:g} of {grid[0]:g} to {grid[-1]:g}{edge}"
        steps = [steps[0] - 1, *steps] if best == grid[0] else [*steps, steps[-1] + 1]


@dataclass(frozen=True)
class Contest:
    """Our losses and their rivals on some recipes.

    Attributes:
        train: one run's scores. Settings are chosen by the one called "merit".
        grids: the settings of each method that is tuned.
        shown: the scores to print, each with its format.
        advised: the weight that the manual gives our losses for this job.
        tuning_seed: it may be a reported one only if the merit comes from a validation split.
    """

    log: Path
    train: Callable[[Run], Scores]
    grids: Mapping[str, Grid]
    shown: Mapping[str, str]
    advised: float = 1.0
    tuning_seed: int = SEEDS[0]
    seeds: Sequence[int] = SEEDS

    def scores(self, run: Run) -> Scores:
        run = run._replace(method=run.method.replace(TUNED, STUDENT))  # they share their runs
        return remembered(self.log, run, lambda: self.train(run))

    def setting(self, recipe: str, method: str) -> tuple[float, str]:
        """The setting to report, and in words how it was chosen."""

        def merit(setting: float) -> float:
            return self.scores(Run(recipe, method, setting, self.tuning_seed))["merit"]

        if method in self.grids:
            return tune(merit, self.grids[method])
        if any(name in method for name in OURS):
            return self.advised, f"{self.advised:g}"
        return 0.0, ""

    def line(self, job: tuple[str, str]) -> list[str]:
        """The setting, and each score's mean and standard error."""
        setting, words = self.setting(*job)
        runs = [self.scores(Run(*job, setting, seed)) for seed in self.seeds]
        if job[1] == LEARNED:
            words = f"ended at {fmean(run['bandwidth'] for run in runs):.2f}"
        cells = []
        for name, form in self.shown.items():
            values = [run[name] for run in runs if name in run]
            if not values:
                cells.append("")
                continue
            cells.append(f"{fmean(values):{form}} ± {stdev(values) / len(values) ** 0.5:{form}}")
        return [*job, words, *cells]

    def report(self, recipes: Sequence[str], methods: Sequence[str], processes: int) -> None:
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self.log.touch()
        header("recipe", "method", "setting", *self.shown)
        with multiprocessing.get_context("spawn").Pool(processes) as pool:
            for cells in pool.imap(self.line, itertools.product(recipes, methods)):
                row(*cells)


def contest_parser(
    description: str | None, name: str, recipes: Sequence[str], methods: Sequence[str]
) -> argparse.ArgumentParser:
    """The options that every contest takes."""
    parser = argparse.ArgumentParser(description=description)
    some_of = functools.partial(parser.add_argument, nargs="+", metavar="NAME")
    some_of("--recipes", choices=recipes, default=recipes, help=f"of: {'; '.join(recipes)}")
    some_of("--methods", choices=methods, default=methods, help=f"of: {'; '.join(methods)}")
    parser.add_argument("--log", type=Path, default=Path(f"runs/{name}.log"))
    parser.add_argument("--processes", type=int, default=2)
    return parser
