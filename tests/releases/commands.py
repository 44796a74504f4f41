"""The corpus of commands: files as other tools write them, and the matrix that each holds."""

import contextlib
import functools
import io
import itertools
import json
import re
import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from ..cli.files.tables import DATA, METADATA, WIDE, WRITERS, X

QUICKLY = ("--json", "--seed", "0", "--resamples", "19", "--bandwidth", "median")
FLAGS = (
    "--explain",
    "--center median --resamples 39",
    "--gaussian --std any",
    "--columns 2-5 --dtype float32 --block-size 8",
)


def command(*arguments):
    """The exit status of `torchsphere`, its JSON, and how many warnings it gave."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["torchsphere", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("torchsphere", run_name="__main__")
        except SystemExit as stop:
            status = stop.code or 0
    if status == 2:
        raise ValueError(err.getvalue().strip())
    report = json.loads(out.getvalue()) if "--json" in arguments else {}
    report.pop("version", None)
    return {"status": status, "json": report, "warnings": err.getvalue().count("warning:")}


def fingerprint(path, *flags):
    """The same numbers and seed give the same result, however they were saved."""
    report = command("test", path, *QUICKLY, *flags)["json"]
    return [report["n"], report["d"], *report["zeta"], *report["bandwidth"]]


def reads_rightly(path, clean, *flags):
    """An error unless the command tests the matrix in `clean`."""
    found, expected = fingerprint(path, *flags), _fingerprint_of_clean(clean)
    if not np.allclose(found, expected, rtol=1e-6):
        raise ValueError(f"misread: {found[:2]} for {expected[:2]}")


_fingerprint_of_clean = functools.cache(fingerprint)


def passes_the_gate(seed):
    """Independent samples of one distribution, with some zero rows."""
    random = np.random.default_rng(seed)
    for name in ("first.npy", "later.npy"):
        np.save(name, random.normal(size=(400, 8)) * (random.random((400, 1)) > 0.01))
    assert not command("compare", "first.npy", "later.npy", "--fail-if-worse")["status"]


def names_the_missing_file(name):
    with pytest.raises(ValueError, match=re.escape(name)):
        command("test", name)


def tables():
    """Every form by every writer: alone, and beside kinds of metadata that take turns."""
    kinds = itertools.cycle(METADATA)
    for (writer, write), (form, (matrix, data)) in itertools.product(WRITERS.items(), DATA.items()):
        if not (form == "struct" and writer.endswith("sv")):
            for kind in ("nothing", *itertools.islice(kinds, 3)):
                columns = data | ({kind: METADATA[kind]} if kind in METADATA else {})
                yield f"{form} beside {kind}, {writer}", matrix, functools.partial(write, columns)


def folder_of(files):
    def write(folder):
        for name, content in files.items():
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                path.write_text(content)
            elif path.suffix == ".ckpt":
                torch.save(torch.tensor(content), path)
            else:
                pd.DataFrame(content).add_prefix("c").to_parquet(path)

    return write


def others():
    halves = {"lang=en/a.parquet": X[:12], "lang=fr/a.parquet": X[12:]}
    topics = zip(("news", "real_estate", "sport"), np.split(X, 3), strict=True)
    folders = {
        "partitions": halves,
        "partitions beside settings": halves | {"meta.jsonl": '{"model": "e5"}\n'},
        "shards beside settings": {"0.parquet": X[:9], "1.parquet": X[9:], "config.json": "{}"},
        "shards named like settings": {f"{k}.json": json.dumps(v.tolist()) for k, v in topics},
    }
    for manifest in ("manifest.json", "manifest.jsonl", "manifest.txt"):
        for first, second in (("0", "1"), ("part=0/rows", "part=1/rows")):
            shards = {f"{first}.ckpt": X[:9], f"{second}.ckpt": X[9:], manifest: '{"model": "e5"}'}
            folders[f"{first[:4]} and other checkpoints beside {manifest}"] = shards
    yield from ((name, X, folder_of(files)) for name, files in folders.items())
    yield "matrix.npz", WIDE, lambda path: np.savez(path, z=WIDE, labels=METADATA["label"])
    shares = np.abs(WIDE[:, :3]) / np.abs(WIDE[:, :3]).sum(1, keepdims=True)
    table = pd.DataFrame({"p": map(json.dumps, shares.tolist()), "y": np.arange(len(WIDE)) % 3})
    yield "probabilities.csv", shares, lambda path: table.to_csv(path, header=False)
    yield "matrix.txt", WIDE, lambda path: np.savetxt(path, WIDE)


def cases():
    """Each case's name, and the function that runs it. The files go in the working directory."""
    found = {}
    for name, matrix, write in itertools.chain(tables(), others()):
        clean = Path(f"clean{id(matrix)}.npy")
        np.save(clean, matrix)
        write(Path(name))
        found[f"reading / {name}"] = functools.partial(reads_rightly, name, clean)

    np.save("a.npy", WIDE[:, :8])
    np.save("b.npy", WIDE[:, :8] + 2)
    np.save("timestamps.npy", np.c_[1.7e9 + 60 * np.arange(len(WIDE)), WIDE])
    found["reading / timestamps, without duplicates"] = functools.partial(
        reads_rightly, "timestamps.npy", "timestamps.npy", "--drop-duplicates"
    )
    found |= {f"the gate / seed {i}": functools.partial(passes_the_gate, i) for i in range(6)}
    found["a missing file"] = functools.partial(names_the_missing_file, "bandwidth=2.npy")
    np.save("signs.npy", np.sign(WIDE[:, :8]))
    np.save("lost.npy", WIDE[:, :8] * (np.arange(len(WIDE)) > 0)[:, None])
    unrelated = np.random.default_rng(1).normal(size=(2, 400, 8))
    unrelated[1, 0] = 0
    np.save("one.npy", unrelated[0])
    np.save("another.npy", unrelated[1])
    track = np.arange(400) // 8
    labelled = pd.DataFrame(unrelated[0]).add_prefix("x").assign(track=[f"t{i}" for i in track])
    labelled.to_csv("tracks.csv", index=False)
    labelled.assign(track=track).to_csv("numbered.tsv", sep="\t")
    labelled.assign(track=track).to_parquet("tracks.parquet")
    labelled.to_json("tracks.jsonl", orient="records", lines=True)
    np.savez("tracks.npz", x=unrelated[0], track=track)
    np.save("track.npy", track)
    np.savetxt("track.txt", track, "%d")
    with_labels = ("tracks.csv", "numbered.tsv", "tracks.parquet", "tracks.jsonl", "tracks.npz")
    lines = [
        *(f"test {name} --seed 0 --json --groups track" for name in with_labels),
        *(f"test one.npy --seed 0 --json --groups track.{kind}" for kind in ("npy", "txt")),
        "test tracks.csv --seed 0 --json --groups 9",
        "compare tracks.csv tracks.parquet --json --groups 9 --fail-if-worse",
        "compare one.npy another.npy --fail-if-worse",
        *(f"test a.npy --seed 0 --json {flags}" for flags in FLAGS),
        "test b.npy --seed 0 --explain --plot a.png --whitening layer.pt",
        "compare a.npy b.npy --json --fail-if-worse",
        "compare b.npy a.npy --json --fail-if-worse",
        "compare a.npy b.npy --plot b.png",
        "compare a.npy lost.npy --json --fail-if-worse",
        "compare a.npy signs.npy --json --min-overlap 0.5",
        "compare a.npy signs.npy --json --min-overlap 0.99 --fail-if-worse",
    ]
    return found | {f"torchsphere {x}": functools.partial(command, *x.split()) for x in lines}
