"""Why some points differ: `python -m examples.reproduce.differences PATH`.

The paper's code was not at hand. This reruns those points under other readings of its text, and
the reproduction itself uses none of them.
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Generator, Tensor

import torchsphere as ts
from examples.magic import load_magic

from .jobs import ALPHA, CLASSES, Job, centered, data_sets, run
from .laws import published, sampler


def literal_test(x: Tensor, generator: Generator) -> tuple[bool, bool]:
    """Whether the paper's test rejects in float64, summed without and with the diagonal.

    The kernel matrices have 2n ones on their diagonal. Adding those in and taking them off again
    changes nothing in exact arithmetic, but rounds away whatever is below about 1e-14.
    """
    n, d = x.shape
    noise = torch.randn(n, d, dtype=x.dtype, generator=generator)
    both = torch.cat([x, x.norm(dim=1, keepdim=True) * torch.nn.functional.normalize(noise)])
    k = (-torch.cdist(both, both).square() / (2 * d)).clamp(min=-600).exp()
    g = (k[:n, :n] + k[n:, n:] - k[:n, n:] - k[n:, :n]).fill_diagonal_(0)
    signs = torch.randn(501, n, generator=generator).sign().double()
    signs[0] = 1
    sums = (signs @ g * signs).sum(1)
    exact, rounded = (float((t >= t[0]).double().mean()) < ALPHA for t in (sums, sums + 2 * n))
    return exact, rounded


def magic(path: Path, repetitions: int, generator: Generator) -> None:
    print("| data | n | published | n rows | n rows, diagonal in | n differences, diagonal in |")
    print("| --- |" + " --- |" * 5)
    for point, rates in published().items():
        if point.example in CLASSES and point.n > 10:
            rows, found = torch.from_numpy(load_magic(path)[CLASSES[point.example]]), []
            for n in (point.n, 2 * point.n):
                samples = centered(data_sets(rows, n, repetitions, generator), "differences")
                verdicts = torch.tensor([literal_test(x, generator) for x in samples])
                found += verdicts.double().mean(0).tolist()
            cells = " | ".join(f"{rate:.3f}" for rate in (rates["proposed"], *found[:2], found[3]))
            print(f"| {point.example} | {point.n} | {cells} |", flush=True)


def medians(repetitions: int, generator: Generator) -> None:
    print("\n| example | n | published | spatial median | median of each coordinate |")
    print("| --- |" + " --- |" * 4)
    for point, rates in published().items():
        if point.center == "median" and point.n in (100, 200):
            x = data_sets(sampler(point), point.n, repetitions, generator).float()
            found = [rates["proposed"]]
            for center in ("median", x.quantile(0.5, 1)):
                result = ts.symmetry_test(
                    x, center=center, bandwidth="paper", n_resamples=500, generator=generator
                )
                found.append(float((result.pvalue <= ALPHA).double().mean()))
            cells = " | ".join(f"{rate:.3f}" for rate in found)
            print(f"| {point.example} | {point.n} | {cells} |", flush=True)


def orthants(repetitions: int, generator: Generator) -> None:
    print("\n| example | n | published | as printed | with 100 for 50 |")
    print("| --- |" + " --- |" * 4)
    for point, rates in published().items():
        if point.example == "3c" and point.n in (380, 500):
            x = data_sets(sampler(point), point.n, repetitions, generator)
            middle = (x[..., :2].prod(-1) <= 0) & (x[..., 2:].prod(-1) > 0)
            found = [rates["proposed"]]
            for samples in (x, x * (1 + middle[..., None])):
                found.append(sum(literal_test(s, generator)[0] for s in samples) / repetitions)
            cells = " | ".join(f"{rate:.3f}" for rate in found)
            print(f"| {point.example} | {point.n} | {cells} |", flush=True)


def spikes(repetitions: int) -> None:
    """The points in the figure of the level that are three standard errors high, again."""
    print("\n| example | n | d | test | repetitions | level |")
    print("| --- |" + " --- |" * 5)
    for example, n, d, test in (("1b", 20, 512, "default"), ("1c", 60, 64, "paper")):
        (point,) = (p for p in published() if (p.example, p.n, p.d) == (example, n, d))
        rate = run(Job(point, test, repetitions, 500, seed=0), None)
        print(f"| {example} | {n} | {d} | {test} | {repetitions:,} | {rate:.3f} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("magic", type=Path, help="the path of magic04.data")
    parser.add_argument("--repetitions", type=int, default=1000)
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SymmetryWarning)
        magic(args.magic, args.repetitions, Generator().manual_seed(0))
        medians(args.repetitions, Generator().manual_seed(0))
        orthants(args.repetitions, Generator().manual_seed(0))
        spikes(20 * args.repetitions)


if __name__ == "__main__":
    main()
