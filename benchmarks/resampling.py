"""The test's time beside a commit's, in one process and on one thread."""

import argparse
import functools
from pathlib import Path
from typing import Any

import torch

from benchmarks.earlier import checked_out, load
from benchmarks.measure import Task, header, peak_mib, row, seconds

ROTATION = {"method": "rotation"}
CALLS: list[tuple[tuple[int, ...], dict[str, Any]]] = [
    ((2000, 50, 5), {}),
    ((100, 8), {}),
    ((500, 64), {}),
    ((500, 64), {"n_resamples": 999_999}),
    ((4096, 8), {}),
    ((8000, 3), {}),
    ((4096, 128), {}),
    ((50, 3), ROTATION),
    ((200, 16), ROTATION),
    ((500, 64), ROTATION),
]
PEAKS = [((500, 64), {"n_resamples": 10**7})]


def task(folder: Path | None, shape: tuple[int, ...], options: dict[str, Any]) -> Task:
    torch.set_num_threads(1)
    load(folder).symmetry_test(torch.randn(9, 2))  # its imports do not count
    return functools.partial(load(folder).symmetry_test, torch.randn(shape), **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", default="HEAD", metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-peaks", action="store_true")
    args = parser.parse_args()
    with checked_out(args.old) as folder:
        versions = {"old": folder, "new": None}
        header("rows", "options", "times quicker", "ms then", "ms now")
        for shape, options in CALLS:
            tasks = {name: task(place, shape, options) for name, place in versions.items()}
            old, new = seconds(tasks, args.rounds).values()
            row(shape, options, f"{old / new:.2f}", f"{1e3 * old:.3g}", f"{1e3 * new:.3g}")
        header("rows", "options", "peak MiB then", "now")
        for call in [] if args.no_peaks else PEAKS:
            row(*call, *(f"{peak_mib(task, place, *call):.0f}" for place in versions.values()))


if __name__ == "__main__":
    main()
