"""Power on one small data set, beside an earlier commit: `python -m benchmarks.power.small`.

The shares of the parts were chosen on the first table. The others are the check.
"""

import argparse
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.earlier import checked_out, load
from benchmarks.measure import header, row
from benchmarks.screen import corners, norms
from examples.reproduce.laws import published, sampler

from .laws import FAULTY, Law
from .tests import ALPHA, TESTS


def stretch(by: float) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.cat([by * x[..., :1], x[..., 1:]], -1)


def heavy_then_shifted(x: Tensor) -> Tensor:
    """The short rows show this offset best, so the weights are the wrong way round."""
    return x / torch.randn_like(x[..., :1]) + 0.6 * (torch.arange(x.shape[-1]) == 0)


CHOSEN_ON = [
    (60, Law("skewed coordinates", 4, lambda x: x + 0.15 * (x * x - 1), True)),
    (50, Law("longer rows on one side", 3, norms, True)),
    (50, Law("an axis stretched by 1.5", 3, stretch(1.5), True)),
    (60, Law("an axis stretched by 1.8", 32, stretch(1.8), True)),
    (50, Law("an offset of 0.4", 3, lambda x: x + 0.4 * (torch.arange(3) == 0), True)),
    (50, Law("a cube's corners", 3, corners, True)),
    (60, Law("Cauchy rows, then shifted", 4, heavy_then_shifted, True)),
]
OTHERS = [
    (60, Law("an axis stretched by 2.9", 256, stretch(2.9), True)),
    (80, Law("an axis shrunk to 0.6", 6, stretch(0.6), True)),
    (
        40,
        Law(
            "three lobes",
            2,
            lambda x: x + 0.2 * torch.view_as_real(torch.view_as_complex(x).conj() ** 2),
        ),
    ),
    (40, Law("after a ReLU, less its mean", 8, lambda x: x.relu() - (2 * torch.pi) ** -0.5, True)),
    (60, Law("spherical", 3, torch.clone)),
    (60, Law("spherical", 8, torch.clone, heavy=True)),
]


def rate(package: ModuleType, x: Tensor, **options: Any) -> float:
    """Both commits draw the same twins from one seed, so their difference has little noise."""
    return float((package.symmetry_test(x, generator=0, **options).pvalue <= ALPHA).double().mean())


def table(old: ModuleType, sets: int) -> None:
    rivals = ("rotation", "the screen", "Rayleigh", "Bingham")
    for title, laws in (("chosen on", CHOSEN_ON), ("others", OTHERS)):
        header(title, "rows", "earlier", "default", *rivals)
        for n, law in laws:
            x = law.draw(sets, n)
            found = [rate(old, x), rate(ts, x), *(TESTS[t](x).double().mean() for t in rivals)]
            row(law, n, *(f"{power:.2f}" for power in found))


def losses(old: ModuleType, sets: int) -> None:
    """Where the statistic has changed: up to d = 256, about a known center or differences."""
    found = {}
    for law in (law for law in FAULTY if law.d <= 256):
        for n in (40, 80, 160, 320):
            x = law.draw(sets // 2, n)
            found[f"{law}, n = {n}"] = rate(old, x), rate(ts, x)
    for point in published():
        if point.example[0] in "2346T" and point.d <= 256 and point.center != "median":
            count = max(100, min(sets, 20_000_000 // point.n**2))
            x = sampler(point)(count * point.n, torch.Generator()).view(count, point.n, -1)
            found[str(tuple(point))] = (
                rate(old, x, center=point.center),
                rate(ts, x, center=point.center),
            )
    header(f"the largest losses among {len(found)} distributions", "earlier", "now")
    for name in sorted(found, key=lambda name: found[name][1] - found[name][0])[:8]:
        row(name, *(f"{power:.3f}" for power in found[name]))
    row("mean of all", *(f"{mean:.3f}" for mean in torch.tensor([*found.values()]).mean(0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", default="119657a", metavar="COMMIT")
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--only", choices=("table", "losses"))
    args = parser.parse_args()
    with checked_out(args.old) as folder:
        for package in (ts, load(folder)):
            warnings.simplefilter("ignore", package.SymmetryWarning)
        for part in (table, losses):
            torch.manual_seed(0)
            if args.only in (None, part.__name__):
                part(load(folder), args.sets)


if __name__ == "__main__":
    main()
