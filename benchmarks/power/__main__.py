"""Print the table, and draw it."""

import argparse
import itertools
import math
import multiprocessing
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import header, row

from .laws import FAULTY, SPHERICAL
from .search import FEWEST, MOST, level, rows_needed
from .tests import TESTS


def draw(table: list[list[float]], path: Path) -> None:
    figure = Figure((8.5, 7.5), layout="constrained")
    ax = figure.subplots()
    colors = [
        "#2b6cb0",
        "#63b3ed",
        "#c53030",
        "#2f855a",
        "#dd8b20",
        "#805ad5",
        "#718096",
        "#000000",
    ]
    for k, (test, color, marker) in enumerate(zip(TESTS, colors, "osXv^DP*", strict=True)):
        x = [MOST * 1.3 * 1.12**k if line[k] == math.inf else line[k] for line in table]
        ax.scatter(x, range(len(x)), 70 if k == 0 else 28, color, marker=marker, label=test)
    ax.axvspan(MOST * 1.1, MOST * 3, color="#edf0f3", zorder=0)
    ax.set(xscale="log", xlim=(FEWEST * 0.8, MOST * 3), ylim=(len(table) - 0.5, -0.5))
    ax.set_xticks(
        [10, 30, 100, 300, 1000, MOST * 1.85], ["10", "30", "100", "300", "1,000", "more"]
    )
    ax.set_yticks(range(len(table)), list(map(str, FAULTY)))
    ax.set_xlabel("rows needed for power 0.8 at level 0.05 (fewer is better)")
    ax.minorticks_off()
    ax.grid(axis="y", linewidth=0.4)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=0.8)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("docs/images/rows.png"))
    parser.add_argument("--processes", type=int, default=2)
    args, table = parser.parse_args(), []
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        header("rows needed", *TESTS, "default over the better of Rayleigh and Bingham")
        for index, law in enumerate(FAULTY):
            table.append(found := pool.starmap(rows_needed, itertools.product([index], TESTS), 1))
            cells = [{"inf": "more", "nan": "invalid"}.get(f"{n:.0f}", f"{n:.0f}") for n in found]
            ratio = found[0] / min(found[3:5])
            row(law, *cells, f"{ratio:.2f}" if 0 < ratio < math.inf else "")
        draw(table, args.figure)
        header("level at n = 100", *TESTS)
        for index, law in enumerate(SPHERICAL):
            row(
                law,
                *(f"{rate:.3f}" for rate in pool.starmap(level, itertools.product([index], TESTS))),
            )


if __name__ == "__main__":
    main()
