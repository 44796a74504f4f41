"""Timing side by side, peak memory in a fresh process, and Markdown tables."""

import argparse
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torchsphere._pairs.tiles import inner_products

Task = Callable[[], object]

_most_rounds = 15


def run_parts(description: str | None, *parts: Task) -> None:
    """Run the parts that the command line names, with new tensors on the device that it names."""
    global _most_rounds
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=_most_rounds, help="of a timing, at most")
    args = parser.parse_args()
    _most_rounds = args.rounds
    if unknown := set(args.parts) - set(by_name):
        parser.error(f"there is no part {unknown.pop()!r}")
    if args.device != "cpu":
        torch.set_default_device(args.device)
    torch.manual_seed(0)
    for name in args.parts or by_name:
        by_name[name]()


def on_cpu() -> bool:
    return torch.get_default_device().type == "cpu"


def _wait() -> None:
    """An accelerator returns before its work is done."""
    if not on_cpu():
        torch.accelerator.synchronize(torch.get_default_device())


def seconds(tasks: Mapping[str, Task], rounds: int = 7) -> dict[str, float]:
    """Each task's median time. The tasks take turns, so that a busy spell slows them all.

    A best time would favour the shorter task, which fits into a quiet moment more easily.
    """
    times: dict[str, list[float]] = {name: [] for name in tasks}
    _wait()
    for _ in range(min(rounds, _most_rounds)):
        for name, task in tasks.items():
            until = time.perf_counter() + 0.3  # quick tasks get several tries in a turn
            while (start := time.perf_counter()) < until:
                task()
                _wait()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(found) for name, found in times.items()}


def products(size: int = 4096) -> tuple[dict[str, Task], float]:
    """A large float32 product and its flops, to find the machine's rate by.

    It comes by both of PyTorch's routes, because `matmul` is not the faster on every processor.
    """
    a = torch.randn(size, size)
    return {"matmul": lambda: a @ a, "tiles": lambda: inner_products(a, a, None)}, 2.0 * size**3


def peak_mib(prepare: Callable[..., Task], *arguments: Any) -> float:
    """How far a task raises the memory of a new process (on Linux), or an accelerator's.

    `prepare` makes the data and returns the task, so the data do not count.
    """
    if not on_cpu():
        task, device = prepare(*arguments), torch.get_default_device()
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        task()
        return (torch.accelerator.max_memory_allocated(device) - before) / 2**20
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_mib, (prepare, *arguments))


def _peak_mib(prepare: Callable[..., Task], *arguments: Any) -> float:
    def status(field: str) -> float:
        text = Path("/proc/self/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", text)[0]) / 1024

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
