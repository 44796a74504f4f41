"""Tune each rival in each cell, choose our one setting on MNIST, and report over three seeds.

Every run is saved as it ends, so an interrupted benchmark resumes.
"""

import argparse
import functools
import itertools
import multiprocessing
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import fmean

from benchmarks.measure import header, row
from benchmarks.rivals import QuickSIGReg

from .tuning import GRIDS, Cell, Log, Setting, line

CELLS: list[Cell] = list(itertools.product(("Fashion-MNIST", "MNIST"), (16, 256), (32, 512)))
# Our candidates, as weight and spread:
OURS: list[Setting] = [(0.003, 1), (0.01, 0.4), (0.01, 1), (0.03, 0.4), (0.03, 1)]
DEFAULT, BLOCK = (1, 0), 32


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
