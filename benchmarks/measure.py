"""Timing side by side, peak memory in a fresh process, and Markdown tables."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torchsphere._core.kernel.products import inner_products

Task = Callable[[], object]


def seconds(tasks: Mapping[str, Task], rounds: int = 7) -> dict[str, float]:
    """Each task's median time. The tasks take turns, so that a busy spell slows them all.

    A best time would favour the shorter task, which fits into a quiet moment more easily.
    """
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            until = time.perf_counter() + 0.3  # quick tasks get several tries in a turn
            while (start := time.perf_counter()) < until:
                task()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(found) for name, found in times.items()}


def products(size: int = 4096) -> tuple[dict[str, Task], float]:
    """A large float32 product and its flops, to find the machine's rate by.

    It comes by both of PyTorch's routes, because `matmul` is not the faster on every processor.
    """
    a = torch.randn(size, size)
    return {"matmul": lambda: a @ a, "tiles": lambda: inner_products(a, a, None)}, 2.0 * size**3


def peak_mib(prepare: Callable[..., Task], *arguments: Any) -> float:
    """How far a task raises the resident memory of a new process. This needs Linux.

    `prepare` makes the data and returns the task, so the data do not count.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_mib, (prepare, *arguments))


def _peak_mib(prepare: Callable[..., Task], *arguments: Any) -> float:
    def status(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    task = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    task()
    return status("VmHWM") - before


def header(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
