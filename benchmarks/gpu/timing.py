"""Times and peak memory on one device, within a deadline for the whole run."""

import statistics
import time
from collections.abc import Mapping
from typing import NamedTuple

import torch

from benchmarks.measure import Task

_SECONDS_EACH, _MOST_ROUNDS = 0.5, 30


class Timing(NamedTuple):
    seconds: float
    mib: float | None  # beyond the data, if the device can tell

    def __str__(self) -> str:
        return f"{1e3 * self.seconds:.4g} ms" + (
            "" if self.mib is None else f", {self.mib:.0f} MiB"
        )


class Stopwatch:
    def __init__(self, device: torch.device, seconds: float) -> None:
        self.device, self._deadline = device, time.perf_counter() + seconds

    def side_by_side(self, tasks: Mapping[str, Task]) -> dict[str, Timing | str]:
        """Each task's median time after a first call, or why it has none. They take turns."""
        found: dict[str, Timing | str] = {}
        runs: dict[str, list[Timing]] = {}
        for name, task in tasks.items():
            if time.perf_counter() > self._deadline:
                found[name] = "no time left"
                continue
            try:
                self._once(task)  # which makes constants, and may compile
                runs[name] = []
            except torch.OutOfMemoryError:
                found[name] = "out of memory"
        for _ in range(_MOST_ROUNDS):
            for name, timings in runs.items():
                if sum(timing.seconds for timing in timings) < _SECONDS_EACH:
                    timings.append(self._once(tasks[name]))
        for name, timings in runs.items():
            found[name] = Timing(statistics.median(x.seconds for x in timings), timings[-1].mib)
        return {name: found[name] for name in tasks}

    def _once(self, task: Task) -> Timing:
        if self.device.type != "cuda":
            start = time.perf_counter()
            task()
            torch.zeros(1, device=self.device).cpu()  # which waits for any other device
            return Timing(time.perf_counter() - start, None)
        torch.cuda.synchronize(self.device)
        torch.cuda.reset_peak_memory_stats(self.device)
        before, start = torch.cuda.memory_allocated(self.device), time.perf_counter()
        task()
        torch.cuda.synchronize(self.device)
        seconds = time.perf_counter() - start
        return Timing(seconds, (torch.cuda.max_memory_allocated(self.device) - before) / 2**20)


def over(slower: Timing | str, quicker: Timing | str) -> str:
    """The ratio of two times, if there are both."""
    if isinstance(slower, Timing) and isinstance(quicker, Timing):
        return f"{slower.seconds / quicker.seconds:.2f}"
    return ""
