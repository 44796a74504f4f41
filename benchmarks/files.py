"""Reading 40,000×384 embeddings beside metadata, and a quarter of that to show the growth."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Task, header, peak_mib, row, seconds
from torchsphere._cli.files.load import load
from torchsphere._cli.files.request import Request

ROWS, D = 40_000, 384


def write_words(frame: pd.DataFrame, path: Path) -> None:
    with path.open("w") as file:
        print(len(frame), D, file=file)
        for key, vector in enumerate(frame["z"]):
            print(key, " ".join(map(str, vector)), file=file)


# How each file is written, and the lines that a user of pandas would read it with.
FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], object], Callable[[Path], object]]] = {
    "csv": (
        lambda frame, path: frame.to_csv(path),
        lambda path: np.array([json.loads(cell) for cell in pd.read_csv(path)["z"]]),
    ),
    "columns.csv": (
        lambda frame, path: pd.DataFrame(frame["z"].tolist()).add_prefix("f").to_csv(path),
        lambda path: pd.read_csv(path, index_col=0).to_numpy(),
    ),
    "jsonl": (
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda path: np.array(pd.read_json(path, lines=True)["z"].tolist()),
    ),
    "vec": (write_words, lambda path: np.loadtxt(path, skiprows=1)[:, 1:]),
    "parquet": (
        lambda frame, path: frame.to_parquet(path),
        lambda path: np.stack(list(pd.read_parquet(path)["z"])),
    ),
}


def reading(path: Path, ours: bool) -> Task:
    if ours:
        return lambda: load([path], Request(lambda note: None))
    return lambda: FORMATS[path.name.partition(".")[2]][1](path)


def main() -> None:
    vectors = np.random.default_rng(0).normal(size=(ROWS, D)).round(6).tolist()
    frame = pd.DataFrame({"text": "a, b", "score": np.linspace(0, 1, ROWS), "z": vectors})
    header(
        "file", "MiB", "seconds", "over a quarter's", "over the rival", "peak MiB", "the rival's"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, _) in FORMATS.items():
            whole, quarter = Path(folder, f"whole.{name}"), Path(folder, f"quarter.{name}")
            write(frame, whole)
            write(frame[: ROWS // 4], quarter)
            tasks = {"own": (whole, True), "quarter": (quarter, True), "rival": (whole, False)}
            own, *others = seconds({k: reading(*how) for k, how in tasks.items()}, 3).values()
            peaks = (f"{peak_mib(reading, whole, ours):.0f}" for ours in (True, False))
            ratios = (f"{own / other:.2f}" for other in others)
            row(name, whole.stat().st_size >> 20, f"{own:.1f}", *ratios, *peaks)


if __name__ == "__main__":
    main()
