"""Time and memory against n, the power that blocks give up, and two ranks against one."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import Task, header, on_cpu, peak_mib, row, run_parts, seconds
from torchsphere.metrics import StreamingSymmetryTest

D = 128
RANK_CASES = ((16_384, None), (300_000, 512))


def stretched(
    n: int, d: int = D, by: float = 1.04, generator: torch.Generator | None = None
) -> Tensor:
    """Gaussian rows, stretched along the diagonal, which no single coordinate shows."""
    x = torch.randn(n, d, generator=generator, device=getattr(generator, "device", None))
    return x.add_(x.mean(1, keepdim=True), alpha=by - 1)


def task(n: int, block_size: int | None, pvalues: list[float] | None = None) -> Task:
    x, symmetry_test, found = stretched(n), ts.symmetry_test, [] if pvalues is None else pvalues
    return lambda: found.append(float(symmetry_test(x, block_size=block_size).pvalue))


def growth() -> None:
    header(
        "rows × 128, defaults", "block", "seconds", "peak MiB beyond the data", "largest p-value"
    )
    for block_size, sizes in ((None, (2000, 8000, 32_000)), (512, (10**4, 10**5, 10**6))):
        pvalues: dict[int, list[float]] = {n: [] for n in sizes}
        times = seconds({str(n): task(n, block_size, pvalues[n]) for n in sizes}, 3)
        for n in sizes:
            memory = f"{peak_mib(task, n, block_size):.0f}"
            row(f"{n:,}", block_size or "all", f"{times[str(n)]:.3g}", memory, max(pvalues[n]))


def stream() -> None:
    header("stream of 200,000×64, stretched by 1.07", "p-value", "MiB of state")
    metric = StreamingSymmetryTest()
    for _ in range(200):
        metric.update(stretched(1000, 64, 1.07))
    size = sum(tensor.nbytes for tensor in metric.state_dict().values()) / 2**20
    row("blocks of 512", float(metric.compute()["pvalue"]), f"{size:.1f}")


def power() -> None:
    stretches = (1.04, 1.06, 1.1)
    header("block, of 4096×16", *(f"power, stretched by {by}" for by in stretches))
    for block_size in (None, 512, 32):
        rates = [
            ts.power(
                lambda n, generator, by=by: stretched(n, 16, by, generator),  # type: ignore[misc]
                4096,
                repetitions=100,
                block_size=block_size,
                n_resamples=199,
                generator=0,
            ).rate
            for by in stretches
        ]
        row(block_size or "all", *(f"{rate:.2f}" for rate in rates))


def _on_rank(rank: int, store: str) -> None:
    """Take turns: rank 0 alone, both together, and each on its own, which is the ceiling."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    for n, block_size in RANK_CASES:
        x = stretched(n)
        times: dict[str, list[float]] = {"one": [], "two": [], "apart": []}
        for mode in list(times) * 5:
            dist.barrier()
            start = time.perf_counter()
            if mode == "two":
                ts.symmetry_test(x.chunk(2)[rank], block_size=block_size, distributed=True)
            elif mode == "apart" or rank == 0:
                ts.symmetry_test(x, block_size=block_size)
            dist.barrier()
            times[mode].append(time.perf_counter() - start)
        if rank == 0:
            one, two, apart = map(statistics.median, times.values())
            row(f"{n:,}", block_size or "all", f"{one / two:.2f}", f"{2 * one / apart:.2f}")
    dist.destroy_process_group()


def ranks() -> None:
    if not on_cpu():
        return
    header("rows × 128, defaults", "block", "speed-up of two ranks", "of two unrelated processes")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(_on_rank, (str(Path(folder, "store")),), 2)  # type: ignore[attr-defined, no-untyped-call]


if __name__ == "__main__":
    run_parts(__doc__, growth, stream, ranks, power)
