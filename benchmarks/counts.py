"""What an accelerator would do, counted on the CPU with an accelerator's settings."""

import functools
from collections.abc import Callable

import torch

import torchsphere as ts
from benchmarks.counting import Operators, Reads, as_on_an_accelerator
from benchmarks.measure import Task, header, row
from torchsphere._base.distributed import Ranks
from torchsphere._base.seeds import Seeds
from torchsphere.callbacks._fallback import Fallback
from torchsphere.callbacks._watch import Settings, Watch
from torchsphere.metrics import StreamingSymmetryTest


def on_rows(function: Callable[..., object], *shape: int, **options: object) -> Task:
    return functools.partial(function, torch.randn(shape), generator=0, **options)


def stream_update() -> Task:
    return functools.partial(StreamingSymmetryTest(generator=0).update, torch.randn(512, 128))


def monitor_batch() -> Task:
    watch = Watch(Settings(2048, False, False, {}), Seeds.of(0), Ranks(), Fallback())
    return functools.partial(watch.add, torch.randn(4096, 128), None)


def divergence() -> Task:
    loss, z = ts.DivergenceLoss(), torch.randn(2, 1024, 512, requires_grad=True)
    return lambda: loss(z).backward()


CALLS: dict[str, Callable[[], Task]] = {
    "test, 500×64": lambda: on_rows(ts.symmetry_test, 500, 64),
    "test, 8192×128": lambda: on_rows(ts.symmetry_test, 8192, 128),
    "test, 1,000 of 100×5": lambda: on_rows(ts.symmetry_test, 1000, 100, 5),
    "blocks of 524,288×128": lambda: on_rows(ts.symmetry_test, 2**19, 128, block_size=512),
    "`explain`, 8192×128": lambda: on_rows(ts.explain, 8192, 128),
    "stream, an update of 512×128": stream_update,
    "`DivergenceLoss`, 2×1024×512": divergence,
    "monitor, a batch of 4096×128": monitor_batch,
}


def main() -> None:
    torch.manual_seed(0)
    header(
        "call", "operators", "views besides", "reads", "blocking copies", "peak MiB beyond the data"
    )
    with as_on_an_accelerator():
        for name, prepare in CALLS.items():
            task = prepare()
            task()  # makes the constants that are kept
            with Reads() as reads, Operators() as seen:
                task()
            waits = reads.count, reads.copies
            row(name, seen.count - seen.views, seen.views, *waits, round(seen.peak / 2**20))


if __name__ == "__main__":
    main()
