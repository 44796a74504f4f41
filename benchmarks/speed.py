"""The tests' speed and memory, as ratios: float32, B = 999, one bandwidth unless stated."""

import functools
import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from hyppo.ksample import MMD
from scipy import stats
from torch import Tensor

import torchsphere as ts
from benchmarks import pretrained
from benchmarks.measure import Task, header, peak_mib, products, row, run_parts, seconds
from benchmarks.rivals import dense_test, twins_of
from torchsphere._base.slowness import SECOND
from torchsphere._diagnosing import explain as _explain
from torchsphere._testing.options import Options
from torchsphere._testing.planning import choose_route
from torchsphere._testing.routes.route import Workload

B = 999


def ours(x: Tensor, **options: Any) -> Task:
    options = {"bandwidth": "median"} | options
    test = ts.symmetry_test
    return lambda: test(x, **options)


def by_default(*shape: int) -> Task:
    return ours(torch.randn(shape), bandwidth="multi")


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
    compare("500×64", {"dense": lambda: dense_test(small), "ours": ours(small, bandwidth="paper")})
    compare("8192×128", {"dense": lambda: dense_test(large), "ours": ours(large)})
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
        tasks = {
            name: ours(x, bandwidth="multi", statistic=name, **options)
            for name in ("omnibus", "zeta")
        }
        compare("×".join(map(str, shape)) + " in blocks" * bool(options), tasks)


def module() -> None:
    header("SphericalAsymmetry, with the backward pass", "ratio of times", "value", "seconds")
    for (n, d), estimator in itertools.product(((500, 8), (2048, 128)), ("paired", "analytic")):
        x = torch.randn(n, d, requires_grad=True)
        measures: dict[str, Callable[[Tensor], Tensor]] = {
            "module": ts.SphericalAsymmetry(learnable=True, estimator=estimator),
            "zeta": functools.partial(ts.zeta, estimator=estimator),
        }
        tasks = {name: functools.partial(backward, f, x) for name, f in measures.items()}
        compare(f"{n}×{d}, {estimator}", {**tasks})


def backward(measure: Callable[[Tensor], Tensor], x: Tensor) -> None:
    measure(x).backward()


def compiled() -> None:
    header("compile=True", "ratio of times", "value", "seconds")
    x = torch.randn(8192, 128)
    default, wide = (
        ours(x, bandwidth="multi", compile=True),
        ours(torch.randn(8192, 768), compile=True),
    )
    default(), wide()  # compiles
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
    wide = {name: rotated(50, 4096, statistic=name, **options) for name in ("omnibus", "zeta")}
    compare("50×4096, three bandwidths", wide)
    for n, d in ((100, 5), (500, 64), (2000, 128)):
        pair = {"rotation": rotated(n, d, **options), "swap": ours(torch.randn(n, d), **options)}
        compare(f"{n}×{d}, three bandwidths", pair, 3)


def embeddings(count: int) -> Tensor:
    """MiniLM's rows for WordNet. Beyond its 16,000, mixtures of two stand in for more texts."""
    x = torch.cat([pretrained.embed_texts("MiniLM", texts) for texts in pretrained.wordnet(8000)])
    first, second = torch.randint(len(x), (2, max(0, count - len(x))))
    mixed = torch.nn.functional.normalize(
        x[first] + x[second] + 0.01 * torch.randn(len(first), 384)
    )
    return torch.cat([x, mixed])[:count]


def first_look() -> None:
    header("MiniLM's rows", "ratio of times", "value", "seconds")
    x, median = embeddings(16_000), {"center": "median"}
    for name, rows, method, options in (
        ("16,000×384", x, "swap", {}),
        ("1000×384, about the median", x[:1000], "rotation", median),
        ("1000×384, elliptical", x[:1000], "rotation", median | {"symmetry": "elliptical"}),
    ):
        tasks = {
            label: ours(rows, bandwidth="multi", method=how, **options)
            for label, how in (("by default", "auto"), ("the full test", method))
        }
        compare(name, tasks, 1)

    def of_all_pairs() -> None:
        with mock.patch.object(_explain, "_ALL_PAIRS", len(x)):
            ts.explain(x)

    compare(
        "explain, 16,000×384", {"by default": lambda: ts.explain(x), "all pairs": of_all_pairs}, 1
    )


def early_stop() -> None:
    header("about the median, one thread", "mean seconds", "over all 999 resamples", "its seconds")
    threads, x = torch.get_num_threads(), torch.randn(20, 2048, 128)
    torch.set_num_threads(1)
    tasks: dict[str, Task] = {
        "stopping": lambda: [ts.symmetry_test(rows, center="median") for rows in x],
        "all": ours(x[0], bandwidth="multi", center="median", stop_after=B + 1),
    }
    total, full = seconds(tasks, 1).values()
    row(
        "20 spherical sets of 2048×128",
        f"{total / 20:.1f}",
        f"{total / 20 / full:.2f}",
        f"{full:.1f}",
    )
    torch.set_num_threads(threads)


def command() -> None:
    header("torchsphere test", "ratio of times", "value", "seconds")

    def run(*arguments: object) -> Task:
        words = [sys.executable, "-m", "torchsphere", "test", *map(str, arguments)]
        return functools.partial(subprocess.run, words, capture_output=True, check=True)

    with tempfile.TemporaryDirectory() as folder:
        np.save(many := Path(folder, "many.npy"), embeddings(100_000).cpu())
        np.save(wide := Path(folder, "wide.npy"), torch.randn(6000, 4096).cpu())
        np.save(quarter := Path(folder, "quarter.npy"), np.load(many)[:25_000])
        # All pairs of all rows would take 16 times as long again.
        tasks = {"no flags": run(many), "all pairs of a quarter": run(quarter, "--method", "swap")}
        compare("100,000×384", tasks, 2)
        flags = (wide, "--block-size", 512, "--dtype", "float32")
        tasks = {"omnibus": run(*flags), "zeta": run(*flags, "--statistic", "zeta")}
        compare("6000×4096 in blocks, in float32", tasks, 3)


def prices() -> None:
    """What the cost warning would say, against the clock."""
    header("rows", "options", "priced seconds", "over the measured")
    cases: list[tuple[int, int, dict[str, Any]]] = [
        (12_000, 384, {"method": "swap"}),
        (200_000, 128, {"block_size": 512}),
        (500, 64, {"method": "rotation"}),
        (600, 128, {"method": "rotation", "center": "median"}),
        (600, 128, {"method": "rotation", "symmetry": "elliptical"}),
    ]
    for n, d, options in cases:
        x, start = torch.randn(n, d).exp(), time.perf_counter()
        float(ts.symmetry_test(x, **options).pvalue)
        taken = time.perf_counter() - start
        price = choose_route(Options.of(**options), Workload(1, n, d)).flops / SECOND
        row(f"{n}×{d}", options, f"{price:.1f}", f"{price / taken:.2f}")


def memory() -> None:
    header("default test", "peak MiB beyond the data")
    for shape in ((50_000, 128), (2000, 500, 16), (4096, 4096), (64, 100_000)):
        row("×".join(map(str, shape)), f"{peak_mib(by_default, *shape):.0f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="hyppo")
    run_parts(
        __doc__,
        swap,
        default,
        module,
        compiled,
        rotation,
        first_look,
        early_stop,
        command,
        prices,
        memory,
    )
