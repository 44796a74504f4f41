"""The tests' speed and memory, as ratios: float32, B = 999, one bandwidth unless stated."""

import functools
import time
import warnings
from typing import Any

import numpy as np
import torch
from hyppo.ksample import MMD
from scipy import stats
from torch import Tensor

import torchsphere as ts
from benchmarks.baseline import COMMIT, first_release
from benchmarks.measure import Task, header, peak_mib, products, row, run_parts, seconds

B = 999


def ours(x: Tensor, **options: Any) -> Task:
    options = {"bandwidth": "median"} | options
    test = ts.symmetry_test
    return lambda: test(x, **options)


def by_default(*shape: int) -> Task:
    return ours(torch.randn(shape), bandwidth="multi")


def twins_of(x: Tensor) -> Tensor:
    return torch.nn.functional.normalize(torch.randn_like(x)).mul(x.norm(dim=1, keepdim=True))


def with_scipy(x: Tensor) -> Task:
    """`permutation_test` swaps row numbers, and the statistic looks their kernel values up."""
    n, d = x.shape
    both = torch.cat([x, twins_of(x)])
    kernel = torch.cdist(both, both).square().div(-d).exp().cpu().numpy()

    def statistic(a: Any, b: Any) -> Any:
        g = kernel[np.ix_(a, a)] + kernel[np.ix_(b, b)] - 2 * kernel[np.ix_(a, b)]
        return (g.sum() - g.trace()) / (n * (n - 1))

    return lambda: stats.permutation_test(
        (np.arange(n), np.arange(n, 2 * n)),
        statistic,
        permutation_type="samples",
        n_resamples=B,
        alternative="greater",
    )


def dense(x: Tensor) -> Tensor:
    """The ten lines that anyone would write: three `cdist`s and one product with the signs."""
    (n, d), twins = x.shape, twins_of(x)

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        return torch.exp(-(torch.cdist(a, b) ** 2) / d)

    cross = kernel(x, twins)
    g = (kernel(x, x) + kernel(twins, twins) - cross - cross.T).fill_diagonal_(0)
    signs = torch.randn(B, n).sign()
    return (1 + (((signs @ g) * signs).sum(1) >= g.sum()).sum()) / (B + 1)


def compare(measure: str, tasks: dict[str, Task], rounds: int = 5) -> None:
    """Print the first task's time over the second's."""
    (top, a), (bottom, b) = seconds(tasks, rounds).items()
    row(measure, f"{top} / {bottom}", f"{a / b:.2f}", f"{a:.4g} / {b:.4g}")


def against_flops(measure: str, task: Task, flops: float, rounds: int = 9) -> None:
    routes, product_flops = products()
    found = seconds({"task": task} | routes, rounds)
    own = found.pop("task")
    for rate, taken in (("matmul's", found["matmul"]), ("the fastest", min(found.values()))):
        ideal = flops * taken / product_flops
        row(measure, f"ours / at {rate} rate", f"{own / ideal:.2f}", f"{own:.4g} / {ideal:.4g}")


def swap() -> None:
    header("swap test", "ratio of times", "value", "seconds")
    small, large = torch.randn(500, 64), torch.randn(8192, 128)
    compare("500×64", {"SciPy": with_scipy(small), "ours": ours(small)}, 3)
    pair = small.double().cpu().numpy(), twins_of(small).double().cpu().numpy()
    hyppo = {"hyppo's MMD": lambda: MMD().test(*pair), "ours": ours(small)}
    compare("500×64, its default χ² approximation", hyppo, 3)
    hyppo = {"hyppo's MMD": lambda: MMD().test(*pair, reps=99, auto=False), "ours": ours(small)}
    compare("500×64, 99 permutations against our 999", hyppo, 1)
    compare("8192×128", {"dense": lambda: dense(large), "ours": ours(large)})
    against_flops("8192×768, 4n²d flops", ours(torch.randn(8192, 768)), 4 * 8192**2 * 768)
    compare("8192×128", {"three bandwidths": ours(large, bandwidth="multi"), "one": ours(large)})
    compare("8192×128", {"Cauchy": ours(large / torch.randn(8192, 1)), "Gaussian": ours(large)})
    many = torch.randn(1000, 100, 5)
    compare("1,000 of 100×5", {"loop": lambda: [ours(x)() for x in many], "batch": ours(many)}, 3)


def default() -> None:
    header("default test", "ratio of times", "value", "seconds")
    cases: list[tuple[tuple[int, ...], dict[str, Any]]] = [
        *((shape, {}) for shape in ((500, 64), (2048, 768), (8192, 128), (1000, 100, 5))),
        *(((n, d), {"block_size": 512}) for n, d in ((100_000, 128), (30_000, 384))),
    ]
    for shape, options in cases:
        x = torch.randn(shape)
        tasks: dict[str, Task] = {
            name: functools.partial(package.symmetry_test, x, **options)
            for name, package in (("ours", ts), (COMMIT, first_release()))
        }
        compare("×".join(map(str, shape)) + " in blocks" * bool(options), tasks, 11)


def compiled() -> None:
    header("compile=True", "ratio of times", "value", "seconds")
    x = torch.randn(8192, 128)
    default, wide = (
        ours(x, bandwidth="multi", compile=True),
        ours(torch.randn(8192, 768), compile=True),
    )
    default(), wide()  # compiles
    first = functools.partial(first_release().symmetry_test, x)
    compare("8192×128, default test", {"compiled": default, COMMIT: first}, 15)
    compare(
        "8192×128, default test", {"compiled": default, "eager": ours(x, bandwidth="multi")}, 15
    )
    against_flops("8192×768, 4n²d flops", wide, 4 * 8192**2 * 768)


def rotation() -> None:
    def rotated(*shape: int, **options: Any) -> Task:
        return ours(torch.randn(shape), method="rotation", **options)

    header("rotation test", "ratio of times", "value", "seconds")
    for n, d in ((256, 64), (512, 128), (1024, 512)):
        against_flops(f"{n}×{d}, B Gram matrices", rotated(n, d), 2 * B * n * n * d, 3)
    compare("n = 128", {"d = 8192": rotated(128, 8192), "d = 256": rotated(128, 256)})
    options = {"bandwidth": "multi"}
    stopping = {
        "all": rotated(50, 100, 5, **options),
        "stop_after=10": rotated(50, 100, 5, stop_after=10, **options),
    }
    compare("50 spherical data sets of 100×5", stopping, 3)
    for n, d in ((100, 5), (500, 64), (2000, 128)):
        pair = {"rotation": rotated(n, d, **options), "swap": ours(torch.randn(n, d), **options)}
        compare(f"{n}×{d}, three bandwidths", pair, 3)


def elliptical() -> None:
    header("elliptical test, 4096×384", "seconds", "rows tested", "resamples")
    x, start = torch.randn(4096, 384), time.perf_counter()
    result = ts.symmetry_test(x, symmetry="elliptical", center="median")
    count = int(result.n_resamples)  # waits for the device
    row("about the median", f"{time.perf_counter() - start:.0f}", result.n_tested, count)


def memory() -> None:
    header("default test", "peak MiB beyond the data")
    for shape in ((50_000, 128), (2000, 500, 16), (4096, 4096), (64, 100_000)):
        row("×".join(map(str, shape)), f"{peak_mib(by_default, *shape):.0f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="hyppo")
    run_parts(__doc__, swap, default, compiled, rotation, elliptical, memory)
