"""The calls beside the test, on spherical rows that come in groups, without and with `groups=`."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.groups import series, track_steps
from benchmarks.measure import header, row, run_parts, seconds
from torchsphere._data.groups import labelled
from torchsphere._data.rows import Rows
from torchsphere._diagnosing.gate import failures
from torchsphere._kernels.symmetries import SYMMETRIES

Source = Callable[[], tuple[Tensor, Tensor]]
RUNS = 100


def resampled(x: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Random groups of a corpus, each rotated at random."""
    parts = [x[labels == label] for label in torch.randint(int(labels.max()) + 1, (count,))]
    labels = torch.arange(count).repeat_interleave(torch.tensor([*map(len, parts)]))
    generator = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
    return SYMMETRIES["spherical"].draw_groups(torch.cat(parts), labels.numpy(), generator), labels


def minilm_tokens() -> tuple[Tensor, Tensor]:
    from transformers import AutoModel, AutoTokenizer

    from benchmarks.pretrained import banking77

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    batch = tokenizer(banking77("test")[0][::8], padding=True, return_tensors="pt")
    with torch.no_grad():
        real = batch["attention_mask"].bool()
        return model(**batch).last_hidden_state[real], real.nonzero()[:, 0]


def sources() -> Iterator[tuple[str, Source]]:
    def simulated() -> tuple[Tensor, Tensor]:
        x, labels = series(1, 30, 12, 32, 0.9)
        return x[0], labels

    yield "30 series of 12, d = 32", simulated
    yield (
        "30 sentences of MiniLM's tokens, d = 384",
        functools.partial(resampled, *minilm_tokens(), 30),
    )
    steps = track_steps(Path(os.environ["TORCHSPHERE_TRACKS"]), "TCells")
    yield "30 tracks of T cells, d = 2", functools.partial(resampled, *steps, 30)


def one_run(source: Source, grouped: bool) -> list[float]:
    (x, of_x), (y, of_y) = source(), source()
    groups, d = of_x if grouped else None, x.shape[1]
    rows = [
        labelled(Rows.of(z + 0.3 * z.std()), labels if grouped else None)
        for z, labels in ((x, of_x), (y, of_y))
    ]
    comparison = ts.compare({"x": rows[0], "y": rows[1]})
    intervals = [comparison.difference(score, "y", "x") for score in comparison.scores]
    return [
        float(ts.isotropy(x, groups=groups).effective_dimension) / d,
        bool(ts.explain(x, groups=groups, generator=None)._present.any()),
        bool(failures(comparison, rows, 0.0, 0)),
        *(low <= 0 <= high for _, low, high in intervals),
    ]


def scores() -> None:
    """`compare` gets two samples of one corpus, both shifted."""
    header(
        "rows",
        "effective dimension over d",
        "`explain` names a cause",
        "false alarms",
        "least coverage",
    )
    for name, source in sources():
        cells = []
        for grouped in (False, True):
            means = torch.tensor([one_run(source, grouped) for _ in range(RUNS)]).mean(0).tolist()
            cells.append([*means[:3], min(means[3:])])
        row(name, *(f"{a:.2f} → {b:.2f}" for a, b in zip(*cells, strict=True)))


def gaussian() -> None:
    header("2,000 sets of 30 series of 12, d = 16", "rejected without", "and with groups")
    for sigma in (1, 0.9):
        x, labels = series(2000, 30, 12, 16, 0.9)
        tests = (
            ts.gaussian_test(sigma * x[: 2000 if g is labels else 100], groups=g)
            for g in (None, labels)
        )
        row(f"σ = {sigma}", *(f"{(test.pvalue <= 0.05).double().mean():.3f}" for test in tests))


def speed() -> None:
    calls: dict[str, Callable[..., Any]] = {
        "isotropy": ts.isotropy,
        "compare": lambda x, groups: ts.compare({"x": x}, groups=groups),
        "explain": ts.explain,
        "gaussian_test": ts.gaussian_test,
    }
    header("time with groups over without", *calls)
    for n, d in ((2000, 64), (1000, 2048), (4000, 384), (16_000, 384)):
        x, labels, cells = torch.randn(n, d), torch.arange(n) // 20, []
        for call in calls.values():
            tasks = {str(g is None): functools.partial(call, x, groups=g) for g in (labels, None)}
            a, b = seconds(tasks, 1 if n > 4000 else 3).values()
            cells.append(f"{a / b:.2f}")
        row(f"{n:,}×{d}", *cells)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=ts.SymmetryWarning)
    run_parts(__doc__, scores, gaussian, speed)
