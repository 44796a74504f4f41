"""`--groups` in both commands, from a column of any table or from a file of its own."""

import csv
import json
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import torch

import torchsphere as ts
from torchsphere._cli.main import main

from ..diagnosing.test_groups import sequences


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status, (out, err) = main([*arguments, "--json", "--seed", "0"]), capsys.readouterr()
        return json.loads(out) if status < 2 else err

    return run


def save(name, x, labels, as_vectors=False):
    records = [
        {"clip": label}
        | ({"embedding": row} if as_vectors else dict(zip("xyzw", row, strict=True)))
        for row, label in zip(x.tolist(), labels, strict=True)
    ]
    if name.endswith(".npz"):
        np.savez(name, rows=x.numpy(), clip=labels)
    elif name.endswith(".parquet"):
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), name)
    with open(name, "a", newline="") as file:  # noqa: PTH123
        if name.endswith(".jsonl"):
            file.writelines(json.dumps(record) + "\n" for record in records)
        elif name.endswith(".csv"):
            file.write("# a comment\n")
            csv.writer(file).writerows([records[0], *(record.values() for record in records)])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl", "npz"])
@pytest.mark.parametrize("form", ["numbers", "words", "vectors"])
def test_a_column_gives_the_labels_through_shards_and_is_no_coordinate(run, suffix, form):
    x, labels = sequences(30, 4)
    x, names = x.double(), [f"clip, {i}" if form == "words" else 3 * i for i in labels.tolist()]
    for name, part in (("a", slice(100)), ("b", slice(100, None))):
        save(f"{name}.{suffix}", x[part], names[part], form == "vectors")
    found = run("test", f"a.{suffix}", f"b.{suffix}", "--groups", "clip", "--explain")
    assert (found["d"], found["n_groups"]) == (4, 30)
    assert found["zeta"] == pytest.approx(
        ts.symmetry_test(x, groups=labels, generator=0).zeta.tolist()
    )
    assert found["explanation"]["zeta"] == pytest.approx(float(ts.explain(x, groups=labels).zeta))
    dimension = ts.isotropy(x, groups=labels).effective_dimension
    assert found["isotropy"]["effective_dimension"] == pytest.approx(float(dimension))


@pytest.mark.parametrize("name", ["labels.txt", "labels.npy", "labels.pt"])
def test_a_file_of_labels_and_rows_that_are_left_out(run, name):
    x, labels = sequences(30, 4)
    np.save("x.npy", torch.cat([x, x[:20]]).double().numpy())
    both = torch.cat([labels, labels[:20]])
    np.savetxt("labels.txt", both, "%d"), np.save("labels.npy", both), torch.save(both, "labels.pt")
    found = run("compare", "x.npy", "x.npy", "--groups", name, "--drop-duplicates")
    expected = ts.isotropy(x, groups=labels).mean_cosine
    assert (found["n"], found["n_groups"]) == ([len(x)] * 2, [30, 30])
    assert found["mean_cosine"][0] == pytest.approx(float(expected), abs=1e-6)
    assert run("compare", "x.npy")["n_groups"] is None


def test_errors(run):
    x, labels = sequences(10, 4)
    save("x.csv", x, [*map("s{}".format, labels[1:].tolist()), ""])
    np.savetxt("labels.txt", labels[1:], "%d")
    assert f"no label for row {len(x) - 1}" in run("test", "x.csv", "--groups", "clip")
    assert "no such column" in run("test", "x.csv", "--groups", "video")
    assert f"each of the {len(x)} rows" in run("test", "x.csv", "--groups", "labels.txt")


def test_another_kind_of_space_does_not_split_a_group(run):
    x, labels = sequences(30, 4)
    spaces = [" ", "\N{NO-BREAK SPACE}", "  "]
    save("a.csv", x, [f"clip{spaces[i % 3]}{label}" for i, label in enumerate(labels.tolist())])
    assert run("test", "a.csv", "--groups", "clip")["n_groups"] == 30


TRACK = np.arange(30).repeat(4)
NAMES = [["007", "7", "NA", "1.10", "1.1", "28b"][i] if i < 6 else str(10 + i) for i in TRACK]


def _table(name, **options):
    def write(x):
        pd.DataFrame({"track": NAMES, "embedding": list(x)}).to_csv(name, **options)

    return write


WRITERS = {
    "cells.csv": _table("cells.csv"),
    "cells.tsv": _table("cells.tsv", sep="\t", index=False),
    "plain.csv": lambda x: pd.DataFrame(x).add_prefix("x").assign(track=NAMES).to_csv("plain.csv"),
    "lists.json": lambda x: Path("lists.json").write_text(
        json.dumps({"embeddings": x.tolist(), "track": NAMES})
    ),
    "list.pt": lambda x: torch.save({"x": torch.tensor(x), "track": NAMES}, "list.pt"),
    "array.pt": lambda x: torch.save({"x": x, "track": np.array(NAMES)}, "array.pt"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_labels_are_text_in_every_format_that_holds_them(run, name):
    WRITERS[name](x := torch.randn(120, 32).double().numpy().round(4))
    found, right = (
        run("test", name, "--groups", "track"),
        ts.symmetry_test(x, groups=TRACK, generator=0),
    )
    assert (found["n_groups"], found["zeta"]) == (30, pytest.approx(right.zeta.tolist()))


def test_text_that_is_the_same_in_unicode_is_one_label(run):
    np.save("x.npy", torch.randn(120, 3).numpy())
    forms = [unicodedata.normalize(("NFC", "NFD")[i % 2], f"é{g}") for i, g in enumerate(TRACK)]
    Path("labels.txt").write_text("\n".join(forms), "utf-8")
    assert run("test", "x.npy", "--groups", "labels.txt")["n_groups"] == 30


def test_a_column_s_name_comes_before_its_number(run):
    pd.DataFrame(torch.randn(120, 4).numpy()).assign(**{"4": TRACK}).to_csv("x.csv", index=False)
    assert run("test", "x.csv", "--header", "--groups", "4")["n_groups"] == 30


def test_a_note_says_if_every_row_is_its_own_group(run, capsys):
    np.save("x.npy", torch.randn(120, 3).numpy())
    pd.Series(TRACK).to_csv("labels.csv", header=False)
    assert main(["test", "x.npy", "--groups", "labels.csv"]) == 0
    assert "every row is its own group" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["labels.npy", "labels.pt"])
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut", b"\x93NUMPY\x01"])
def test_a_damaged_file_of_labels_is_bad_input(run, name, content):
    np.save("x.npy", torch.randn(120, 3).numpy())
    Path(name).write_bytes(content)
    message = run("compare", "x.npy", "x.npy", "--groups", name, "--fail-if-worse")
    assert message.startswith(f"torchsphere: error: {name}: ")
