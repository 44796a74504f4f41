"""Power on real data: `python -m examples.magic PATH`, with the path of magic04.data.

The MAGIC Gamma Telescope data (Bock 2004, doi:10.24432/C52C8B, CC BY 4.0) are at the UCI Machine
Learning Repository. Their ten features differ in scale by a factor of hundreds.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import numpy.typing as npt

import torchsphere as ts

# The class, the sample size, and the power that Banerjee and Ghosh report there.
POINTS = (("g", 105, 0.207), ("h", 132, 0.009))


@functools.cache
def load_magic(path: Path) -> dict[str, npt.NDArray[np.float64]]:
    """The rows of the gamma class "g" and of the hadron class "h"."""
    table = np.loadtxt(path, delimiter=",", dtype=str)
    return {label: table[table[:, -1] == label, :-1].astype(np.float64) for label in "gh"}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--repetitions", type=int, default=1000)
    args = parser.parse_args(argv)

    for label, n, published in POINTS:
        rows = load_magic(args.path)[label]
        found = ts.power(rows, n, repetitions=args.repetitions, center="differences", generator=0)
        print(
            f"class {label}, n = {n}: power {found.rate:.3f} "
            f"(standard error {found.standard_error:.3f}); the paper has {published}"
        )


if __name__ == "__main__":
    main()
