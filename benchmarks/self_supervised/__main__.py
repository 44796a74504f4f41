"""Tune each rival in each cell, run ours at one setting, and report over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import argparse
import functools
import itertools
import multiprocessing
from collections.abc import Callable
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import fmean, geometric_mean

from benchmarks.measure import header, row
from benchmarks.rivals import QuickSIGReg

from .training import NORMS
from .tuning import GRIDS, Cell, Log, Setting, line

DATA = ("Fashion-MNIST", "MNIST")
CELLS: list[Cell] = list(itertools.product(DATA, (16, 256), (32, 512)))
# Our candidates, each as the weight and the spread for a width d:
OURS: dict[str, Callable[[int], Setting]] = {
    "0.003, 1": lambda d: (0.003, 1),
    "0.01, 0.4": lambda d: (0.01, 0.4),
    "0.01, 1": lambda d: (0.01, 1),
    "0.03, 0.4": lambda d: (0.03, 0.4),
    "0.03, 1": lambda d: (0.03, 1),
    "1 / d, 3": lambda d: (1 / d, 3),
    "2 / d, 1": lambda d: (2 / d, 1),
}
TIE = 0.003  # about how much a mean accuracy moves between seeds
BLOCK = 32
METHODS = (*NORMS, *GRIDS)


def choose_ours(log: Log, pool: Pool) -> Callable[[int], Setting]:
    """Of the candidates that tie for best on MNIST's validation images, the one of highest rank."""
    cells, merits, ranks = [cell for cell in CELLS if cell[0] == "MNIST"], {}, {}
    header("weight, spread", *(f"batch {batch}, width {width}" for _, batch, width in cells))
    for name, setting in OURS.items():
        runs = [(cell, "equal norms", setting(cell[2])) for cell in cells]
        found, filled = pool.starmap(log.merit, runs, 1), [log.rank(*run) for run in runs]
        merits[name], ranks[name] = fmean(found), geometric_mean(filled)
        row(name, *(f"{100 * m:.1f}, {r:.0f}" for m, r in zip(found, filled, strict=True)))
    tied = [name for name in OURS if merits[name] >= max(merits.values()) - TIE]
    return OURS[max(tied, key=ranks.__getitem__)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--choose", action="store_true", help="choose our setting again, on MNIST")
    parser.add_argument("--log", type=Path, default=Path("runs/self_supervised.log"))
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    if not args.fashion.is_dir():
        parser.error("install Debian's dataset-fashion-mnist, or pass its folder as --fashion")
    args.log.parent.mkdir(parents=True, exist_ok=True)
    args.log.touch()
    log = Log(args.log, args.fashion)
    if "SIGReg" in args.methods:
        QuickSIGReg().check()
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        ours = choose_ours(log, pool) if args.choose else OURS["2 / d, 1"]
        jobs: list[tuple[Cell, str, Setting | None]] = []
        for data in args.data:
            jobs += [((data, 0, 0), floor, ()) for floor in ("raw pixels", "untrained")]
            for cell in (cell for cell in CELLS if cell[0] == data):
                jobs += [(cell, x, ours(cell[2]) if x in NORMS else None) for x in args.methods]
                if cell[1] > BLOCK and data != "MNIST" and "ours" in args.methods:
                    jobs.append((cell, "ours", (*ours(cell[2]), BLOCK)))
        header("data", "batch", "width", "loss", "setting", "linear", "neighbours", "rank")
        for cells in pool.imap(functools.partial(line, log), jobs):
            row(*cells)


if __name__ == "__main__":
    main()
