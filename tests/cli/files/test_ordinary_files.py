"""Each kind of metadata, beside each form of data, in each format, gives the clean matrix."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchsphere as ts
from torchsphere._cli.main import main

from .tables import DATA, METADATA, SHARES, WIDE, WRITERS, N, X
from .test_files import parse, read


@pytest.mark.slow
@pytest.mark.parametrize(
    ("writer", "form"),
    [
        (writer, form)
        for writer, form in itertools.product(WRITERS, DATA)
        if not (form == "struct" and writer.endswith("sv"))
    ],
)
def test_metadata_neither_stops_nor_displaces_the_data(writer, form, tmp_path):
    (expected, data), wrong = DATA[form], {}
    kinds = {name: {name: values} for name, values in METADATA.items()} | {"all": METADATA}
    for i, (name, metadata) in enumerate(kinds.items()):
        WRITERS[writer](metadata | data if i % 2 else data | metadata, path := tmp_path / writer)
        try:
            found, notes = read(path)
            if not np.array_equal(found, expected):
                wrong[name] = notes
        except ValueError as error:
            wrong[name] = str(error)
    assert not wrong


def test_a_parquet_list_of_floats_wins_however_many_columns_stand_beside_it(tmp_path):
    pd.DataFrame(WIDE).add_prefix("f").assign(z=list(X)).to_parquet(path := tmp_path / "a.parquet")
    np.testing.assert_array_equal(read(path)[0], X)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


KEYED = lines([f"w{i}", *row] for i, row in enumerate(X))
TABBED = "".join(f"{row[0]}\t{lines([row[1:]])}" for row in X)


@pytest.mark.parametrize(
    "text",
    [
        "# run 4\n" + TABBED,
        "a\tb c d e f\n" + TABBED,
        f"{N} 6\n# trained on news\n{KEYED}# end\n",
        f"{N} 6\nword a b c d e f\n{KEYED}",
        f"{N} 6\n# note\nword 0 1 2 3 4 5\n{KEYED}",
        f"{N} 6\n# note\na b c d e f\n{lines(X)}",
        lines(([*row, shares] for row, shares in zip(X, SHARES, strict=True)), ","),
    ],
    ids=range(7),
)
def test_text_written_by_hand(text):
    np.testing.assert_array_equal(parse(text)[0], X)


@pytest.mark.parametrize("rows", [WIDE, WIDE.T, X])
def test_pandas_default_json_without_names(rows, tmp_path):
    pd.DataFrame(rows).to_json(path := tmp_path / "a.json")
    np.testing.assert_array_equal(read(path)[0], rows)


NAMED = pd.DataFrame(WIDE, [f"doc{i}" for i in range(N)])
TWO_WAY = {
    "default": pd.DataFrame(WIDE).to_json(),
    "by index": pd.DataFrame(WIDE).to_json(orient="index"),
    "named rows": NAMED.to_json(),
    "named rows by index": NAMED.to_json(orient="index"),
    "lists": json.dumps(NAMED.add_prefix("f").assign(id=range(N), text="a").to_dict("list")),
    "lists of numbers": json.dumps(NAMED.add_prefix("f").to_dict("list")),
    "a list for each row": json.dumps(NAMED.T.to_dict("list")),
}


@pytest.mark.parametrize("name", TWO_WAY)
def test_json_that_reads_either_way_says_which_and_can_be_transposed(name, tmp_path):
    (path := tmp_path / "a.json").write_text(TWO_WAY[name])
    right = []
    for transpose in (False, True):
        try:
            found, said = read(path, transpose=transpose)
        except ValueError as error:
            found, said = None, str(error)
        assert f"{'drop' if transpose else 'pass'} --transpose" in said
        right.append(np.array_equal(found, WIDE))
    assert sum(right) == 1


@pytest.mark.parametrize("command", ["test", "compare"])
def test_transposing_an_array(command, tmp_path, capsys):
    np.save(path := tmp_path / "a.npy", X.T)
    main([command, str(path), "--transpose", "--json"])
    assert np.ravel(json.loads(capsys.readouterr().out)["n"]) == N


@pytest.mark.parametrize("top", ["meta.jsonl", "README.txt", "manifest.csv", "part.parquet"])
def test_a_file_at_the_top_does_not_hide_partitions(top, tmp_path):
    frame = pd.DataFrame(X).add_prefix("c")
    frame.assign(lang=["en"] * 12 + ["fr"] * 12).to_parquet(tmp_path, partition_cols=["lang"])
    if top == "part.parquet":
        frame[:5].to_parquet(tmp_path / top)
    else:
        (tmp_path / top).write_text('{"model": "e5"}\n')
    found, notes = read(tmp_path)
    np.testing.assert_array_equal(found, X[:5] if top == "part.parquet" else X)
    assert ("to read lang=en/, lang=fr/ too" if top == "part.parquet" else top) in notes


def test_a_shard_is_told_from_settings_by_what_it_holds(tmp_path):
    for name, part in zip(("news", "real_estate", "sport"), np.split(X, 3), strict=True):
        pd.DataFrame(part).add_prefix("c").to_json(tmp_path / f"{name}.json")
    history = [{"loss": 0.5 / step, "epoch": step / 3} for step in (1, 2, 4)]
    (tmp_path / "trainer_state.json").write_text(json.dumps({"log_history": history}))
    found, notes = read(tmp_path)
    np.testing.assert_array_equal(found, X)
    assert "left out trainer_state.json" in notes


@pytest.mark.parametrize("own", ["z.npy", "z.jsonl"])
@pytest.mark.parametrize("other", ["last.ckpt", "epoch=3/z.npy", "config.json", "old/z.csv"])
def test_a_folder_s_own_data_come_first(own, other, tmp_path):
    (tmp_path / other).parent.mkdir(exist_ok=True)
    (tmp_path / other).write_text("never opened")
    np.save(tmp_path / own, X) if own == "z.npy" else (tmp_path / own).write_text(
        lines([X.tolist()], "\n")
    )
    found, notes = read(tmp_path)
    np.testing.assert_array_equal(found, X)
    assert other.partition("/")[0] in notes


def test_weights_beside_the_data_are_no_shard(tmp_path):
    np.save(tmp_path / "z.npy", X)
    torch.save({"w": torch.ones(2, 6)}, tmp_path / "model.pt")
    np.testing.assert_array_equal(read(tmp_path)[0], X)


@pytest.mark.parametrize(
    "shards",
    [
        [pd.DataFrame(X[:9], columns=[*"abcdef"]), pd.DataFrame(X[9:, ::-1], columns=[*"FEDCBA"])],
        [pd.DataFrame({"z": list(X[:9])}), pd.DataFrame({"embedding": list(X[9:])})],
    ],
)
def test_shards_with_other_names_join(shards, tmp_path):
    for i, shard in enumerate(shards):
        shard.to_parquet(tmp_path / f"{i}.parquet")
    np.testing.assert_array_equal(read(tmp_path)[0], X)


@pytest.mark.parametrize(
    ("form", "words"), [("lists", "the column of vectors 'z'"), ("columns", "6 columns 'a', 'b'")]
)
def test_the_report_says_what_was_tested(form, words, tmp_path, capsys):
    pd.DataFrame(DATA[form][1]).to_parquet(path := tmp_path / "a.parquet")
    main(["test", str(path)])
    assert words in capsys.readouterr().out
    main(["test", str(path), "--json"])
    assert words in json.loads(capsys.readouterr().out)["tested"]


def test_hugging_face_datasets(tmp_path):
    datasets = pytest.importorskip("datasets")
    rows = datasets.Dataset.from_dict({"label": METADATA["label"], "z": WIDE.tolist()})
    datasets.DatasetDict(train=rows, test=rows).save_to_disk(tmp_path, num_shards={"train": 3})
    datasets.load_from_disk(str(tmp_path / "train")).map(lambda row: row)  # leaves a cache there
    np.testing.assert_array_equal(read(tmp_path / "train")[0], WIDE)
    with pytest.raises(ValueError, match="several splits.*test.*train"):
        read(tmp_path)
    with pytest.raises(TypeError, match="whole Dataset: pass its column"):
        ts.symmetry_test(rows)
    for column in (rows["z"], rows.with_format("numpy")["z"][:]):
        torch.testing.assert_close(
            ts.isotropy(column).rankme.float(), ts.isotropy(WIDE).rankme.float()
        )


def test_large_tables_are_read_alike_by_pyarrow_and_numpy(monkeypatch):
    frame = pd.DataFrame(WIDE / 3).add_prefix("f").assign(text=METADATA["text"])
    for cells in (100, 10**9):
        monkeypatch.setattr("torchsphere._cli.files.strict._WORTH_AN_IMPORT", cells)
        np.testing.assert_array_equal(parse(frame.to_csv())[0], WIDE / 3)
        with pytest.raises(ValueError, match="line 22, column 2.*blank"):
            parse(frame.assign(f0=frame["f0"].where(frame.index != 20)).to_csv())
