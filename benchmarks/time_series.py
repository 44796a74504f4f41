"""False positives on one long series, whose rows are each spherical, and what would cure them."""

import torch

import torchsphere as ts
from benchmarks.groups import series
from benchmarks.measure import header, row

REPETITIONS, ROWS, D, BLOCK = 1000, 200, 3, 10


def main() -> None:
    torch.manual_seed(0)
    steps = torch.arange(ROWS)
    blocks = steps // BLOCK
    ways = {
        "all rows": (steps, None),
        "every 5th row": (steps[::5], None),
        f"blocks of {BLOCK} as groups": (steps, blocks),
        "every other block": (steps[blocks % 2 == 0], blocks[blocks % 2 == 0]),
    }
    header("correlation of neighbours", *ways)
    for correlation in (0.2, 0.5, 0.8, 0.95):
        x, _ = series(REPETITIONS, 1, ROWS, D, correlation)
        results = (
            ts.symmetry_test(x[:, kept], groups=g, n_resamples=199) for kept, g in ways.values()
        )
        row(correlation, *(f"{(r.pvalue <= 0.05).double().mean():.3f}" for r in results))


if __name__ == "__main__":
    main()
