"""`--groups` in both commands, from a column of any table or from a file of its own."""

import csv
import json

import numpy as np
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
