"""False positives on rows that are spherical but not independent, and what thinning does."""

import math

import torch

import torchsphere as ts
from benchmarks.measure import header, row

REPETITIONS, ROWS, D, STRIDES = 1000, 100, 3, (1, 2, 5)


def main() -> None:
    torch.manual_seed(0)
    header("correlation of neighbours", *(f"every {stride}" for stride in STRIDES))
    for correlation in (0.0, 0.2, 0.5):
        x = torch.randn(REPETITIONS, ROWS * max(STRIDES), D)
        for t in range(1, x.shape[1]):
            x[:, t] = correlation * x[:, t - 1] + math.sqrt(1 - correlation**2) * x[:, t]
        results = (ts.symmetry_test(x[:, ::k][:, :ROWS], n_resamples=199) for k in STRIDES)
        row(correlation, *(f"{(r.pvalue <= 0.05).double().mean():.3f}" for r in results))


if __name__ == "__main__":
    main()
