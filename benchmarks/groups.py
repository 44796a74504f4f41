"""Rows in groups: how often each test rejects at 0.05, and how long the grouped one takes."""

import csv
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import Task, header, peak_mib, row, run_parts, seconds

COLUMNS = ("as if independent", "one row of each group", "`groups=`")


def series(
    sets: int, count: int, length: int, d: int, correlation: float | Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Rows that are each N(0, I), in series with this correlation, and their labels."""
    x, memory = torch.randn(sets, count, length, d), torch.tensor(correlation)
    for step in range(1, length):
        x[:, :, step] = memory * x[:, :, step - 1] + (1 - memory**2).sqrt() * x[:, :, step]
    return x.flatten(1, 2), torch.arange(count).repeat_interleave(length)


def turned(x: Tensor, labels: Tensor) -> Tensor:
    """Each group of `(..., n, d)` times a random orthogonal matrix of its own."""
    result, d = torch.empty_like(x), x.shape[-1]
    for label in labels.unique():
        q, r = torch.linalg.qr(torch.randn(*x.shape[:-2], d, d, dtype=x.dtype))
        signs = r.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
        result[..., labels == label, :] = x[..., labels == label, :] @ (q * signs)
    return result


def track_steps(path: Path, cells: str) -> tuple[Tensor, Tensor]:
    """The steps of one type of cell, and their tracks."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = [line for line in csv.DictReader(file) if line["celltype"] == cells]
    numbers: dict[str, int] = {}
    labels = torch.tensor([numbers.setdefault(line["track"], len(numbers)) for line in rows])
    steps = torch.tensor([[float(line["x"]), float(line["y"])] for line in rows]).diff(dim=0)
    inside = labels.diff() == 0
    return steps[inside], labels[1:][inside]


def one_of_each(x: Tensor, labels: Tensor) -> Tensor:
    order = torch.randperm(len(labels))
    order = order[labels[order].argsort(stable=True)]
    return x[..., order[labels[order].diff(prepend=labels.new_tensor([-1])) != 0], :]


def rates(batches: Iterable[Tensor], labels: Tensor) -> list[str]:
    tests: list[Callable[[Tensor], ts.SymmetryResult]] = [
        ts.symmetry_test,
        lambda x: ts.symmetry_test(one_of_each(x, labels)),
        lambda x: ts.symmetry_test(x, groups=labels),
    ]
    pvalues = torch.cat([torch.stack([test(x).pvalue for test in tests], -1) for x in batches])
    return [f"{rate:.3f}" for rate in (pvalues <= 0.05).double().mean(0)]


def simulated() -> None:
    header("1,000 data sets", *COLUMNS)
    axis = torch.eye(16)[0]
    cases: list[
        tuple[str, tuple[int, int, int, float | list[float]], Callable[[Tensor], Tensor]]
    ] = [
        ("invariant: 40 groups of 4 views, d = 16", (40, 4, 16, 0.9), torch.clone),
        ("invariant: 10 series of 30, correlation 0.8, d = 3", (10, 30, 3, 0.8), torch.clone),
        (
            "spherical rows: 40 series of 30, 4 slow coordinates of 32",
            (40, 30, 32, [0.99] * 4 + [0] * 28),
            torch.clone,
        ),
        (
            "an axis stretched by 1.3: 20 series of 30, correlation 0.5, d = 16",
            (20, 30, 16, 0.5),
            lambda x: x * (1 + 0.3 * axis),
        ),
        ("the same with an offset of 0.25 instead", (20, 30, 16, 0.5), lambda x: x + 0.25 * axis),
    ]
    for name, shape, change in cases:
        x, labels = series(1000, *shape)
        row(name, *rates(change(x).split(50), labels))


def tracks() -> None:
    path = Path(os.environ.get("TORCHSPHERE_TRACKS", ""))
    if not path.is_file():
        raise SystemExit("set TORCHSPHERE_TRACKS to a CSV with the columns celltype,track,t,x,y")
    header("cells", "tracks", *COLUMNS, "median p-value with groups")
    for cells in ("TCells", "BCells", "Neutrophils"):
        x, labels = track_steps(path, cells)
        pvalue = ts.symmetry_test(x.expand(9, -1, -1), groups=labels, n_resamples=99_999).pvalue
        name = f"{cells}: {len(x):,} steps of {len(labels.unique())} tracks"
        row(name, "as they are, 40 seeds", *rates([x[None]] * 40, labels), f"{pvalue.median():.1g}")
        row(
            name,
            "each turned, 200 times",
            *rates(turned(x.expand(200, -1, -1), labels).split(10), labels),
            "",
        )


def tokens() -> None:
    """The 72 attention heads of DistilGPT2, on the tokens of 60 questions."""
    from transformers import AutoModel, AutoTokenizer

    from benchmarks.pretrained import banking77

    name = "distilbert/distilgpt2"
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    tokenizer.pad_token = tokenizer.eos_token
    batch = tokenizer(banking77("test")[0][:60], padding=True, return_tensors="pt")
    outputs: list[Tensor] = []
    for block in model.h:
        block.attn.c_proj.register_forward_pre_hook(lambda _, inputs: outputs.append(inputs[0]))
    with torch.no_grad():
        model(**batch)
    real = batch["attention_mask"].bool()
    heads = torch.cat([x[real] for x in outputs], 1).unflatten(1, (-1, 64)).transpose(0, 1)
    labels = real.nonzero()[:, 0]
    header(f"72 heads, {len(labels)} tokens of 60 sentences", *COLUMNS)
    row("as they are", *rates([heads], labels))
    row(
        "each sentence turned, 10 times", *rates((turned(heads, labels) for _ in range(10)), labels)
    )


def task(count: int, length: int, d: int, grouped: bool, block_size: int | None = None) -> Task:
    x, labels = torch.randn(count * length, d), torch.arange(count).repeat_interleave(length)
    return lambda: ts.symmetry_test(x, groups=labels if grouped else None, block_size=block_size)


def speed() -> None:
    header("rows", "time with groups over without", "seconds", "peak MiB with and without")
    for count, length, d, block in (
        (100, 20, 64, None),
        (1000, 20, 768, None),
        (1000, 1000, 16, 512),
    ):
        calls = {str(grouped): (count, length, d, grouped, block) for grouped in (True, False)}
        a, b = seconds(
            {name: task(*call) for name, call in calls.items()}, 5 if count < 1000 else 1
        ).values()
        peaks = " and ".join(f"{peak_mib(task, *call):.0f}" for call in calls.values())
        name = f"{count * length:,}×{d} in {count:,} groups" + ", in blocks" * bool(block)
        row(name, f"{a / b:.2f}", f"{a:.3g} / {b:.3g}", peaks)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=ts.SymmetryWarning)
    run_parts(__doc__, simulated, tracks, tokens, speed)
