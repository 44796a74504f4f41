"""How often the 95% intervals of `compare` hold the truth, and the gate's false alarms."""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchsphere as ts
from benchmarks.measure import header, row, run_parts
from benchmarks.whitening.tasks import definitions
from torchsphere._base.warning import silence
from torchsphere._data.rows import Rows
from torchsphere._diagnosing.gate import failures

REPETITIONS = 200
Draw = Callable[[int], Tensor]


def real(model: str) -> Draw:
    search = definitions(model)
    x = torch.cat([search.queries, search.documents, search.fit])
    return lambda n: x[torch.randperm(len(x))[:n]]


def student(freedom: int, d: int, n: int) -> Tensor:
    x = torch.randn(n, d) * torch.arange(1, d + 1) ** -0.5
    return 0.2 + x / torch.randn(n, freedom).square().mean(1, True).sqrt()


def coverage(draw: Draw, n: int, paired: bool) -> list[str]:
    """Independent samples of one law differ by 0. For a paired change, the truth is its mean."""
    found, shift = [], 0.1 * draw(n).abs().median()
    for _ in range(REPETITIONS):
        x = draw(n)
        other = x * torch.linspace(1, 1.1, x.shape[1]) + shift if paired else draw(n)
        result = ts.compare({"a": other, "b": x})
        found.append([result.difference(score, "a", "b") for score in result.scores])
    estimates, low, high = torch.tensor(found).unbind(-1)
    truth = estimates.mean(0) * paired
    return [f"{share:.2f}" for share in ((low <= truth) & (truth <= high)).double().mean(0)]


def false_alarms() -> None:
    """Of `--fail-if-worse` with no tolerance, between two samples of one distribution."""
    skewed: dict[str, Draw] = {
        "log-normal columns": lambda n: torch.randn(n, 32).exp() / torch.arange(1, 33).sqrt(),
        "a far cluster of 3%": lambda n: torch.randn(n, 32) + 4 * (torch.rand(n, 1) < 0.03),
    }
    sizes = ((60, 600), (600, 60), (200, 2000))
    header(f"false alarms in {REPETITIONS}", *(f"{a} against {b:,}" for a, b in sizes))
    for name, draw in skewed.items():
        alarms = [0] * len(sizes)
        for i in [*range(len(sizes))] * REPETITIONS:
            samples = [Rows.of(draw(n)) for n in sizes[i]]
            with silence():
                comparison = ts.compare(dict(zip("ab", samples, strict=True)))
            alarms[i] += bool(failures(comparison, samples, 0.0, 0))
        row(name, *alarms)


def intervals() -> None:
    header(
        "distribution",
        "rows",
        "",
        "zeta",
        "mean cosine",
        "effective dimension",
        "IsoScore",
        "RankMe",
    )
    laws: list[tuple[str, Draw, int]] = [
        ("MiniLM, d = 384", real("MiniLM"), 200),
        ("DistilBERT, d = 768", real("DistilBERT"), 200),
        ("e5-small, d = 384", real("e5-small"), 500),
        ("t₅, d = 300", functools.partial(student, 5, 300), 200),
        ("t₃, d = 32", functools.partial(student, 3, 32), 500),
    ]
    with silence():
        for name, draw, n in laws:
            for paired in (False, True):
                row(name, n, "paired" if paired else "independent", *coverage(draw, n, paired))
        row(
            "spherical, d = 64",
            200,
            "independent",
            *coverage(lambda n: torch.randn(n, 64), 200, False),
        )
    samples, start = {str(i): laws[1][1](2048) for i in range(13)}, time.perf_counter()
    ts.compare(samples)
    print(f"\n13 samples of 2048×768 take {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    run_parts(__doc__, intervals, false_alarms)
