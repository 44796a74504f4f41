"""A vector in one field is read whole, in every format, and never in part."""

import argparse
import contextlib
import decimal
import gzip
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsphere as ts
from torchsphere._cli.files.json_records import parse_json
from torchsphere._cli.files.request import Request

from .test_files import FUZZ, PIECES, parse, read

X = np.random.default_rng(0).normal(size=(12, 20)).round(5)
META = {"id": range(12), "text": ['a, "b" [1]'] * 12, "score": np.linspace(0, 1, 12) ** 2}
TOKENS = [list(range(2 + i % 5)) for i in range(12)]


def bare(separator):
    return lambda row: separator.join(map(str, row))


CELLS = {
    "list": lambda row: str(row.tolist()),
    "NumPy": str,
    "repr": repr,
    "NumPy scalars": lambda row: str(list(row)),
    "batch of one": lambda row: str([row.tolist()]),
    "Postgres": lambda row: "{" + bare(",")(row) + "}",
    "tuple": lambda row: str(tuple(row.tolist())),
    "commas": bare(","),
    "spaces": bare(" "),
}


def table(cell=CELLS["list"], **columns):
    return pd.DataFrame(META | {"z": list(map(cell, X))} | columns)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("separator", ",\t;")
def test_a_vector_in_a_cell(cell, separator):
    found, notes = parse(table(CELLS[cell], tokens=TOKENS).to_csv(sep=separator))
    np.testing.assert_array_equal(found, X)
    assert "'score'" in notes


def keyed(cell, separator, keys=range(12)):
    return "".join(f"{key}{separator}{cell(row)}\n" for key, row in zip(keys, X, strict=True))


KEYS = ["new york", "1990", "#", "route 66", " ", "\xa0", '"', "a,b", "[1", "3.5", "nan", "x"]
TEXTS = {
    **{f"{c} after a tab": keyed(CELLS[c], "\t") for c in ("commas", "spaces", "list", "NumPy")},
    **{f"unquoted {c}": keyed(CELLS[c], ",") for c in ("list", "Postgres", "tuple", "NumPy")},
    "after a space": keyed(CELLS["list"], " "),
    "alone": "".join(f"{row.tolist()}\n" for row in X),
    "a printed matrix": str(X),
    "under a title": "Report,\n,\nid,z\n" + keyed(CELLS["list"], ","),
    "numbers as keys": "12 20\n" + keyed(bare(" "), " ", np.arange(12) * 7 % 31),
    "odd keys": "12 20\n" + keyed(bare(" "), " ", KEYS),
    "no count line": keyed(bare(" "), " ", [*"abcdefghij", "at home", "z z"]),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_without_quotes(name):
    np.testing.assert_array_equal(parse(TEXTS[name])[0], X)


def with_row(row, cell):
    frame = table()
    frame.loc[row, "z"] = cell
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(lambda row: np.array2string(row, threshold=6)).to_csv(), r"line 2.*with '\.\.\.'"),
        (table(lambda row: str(row.tolist())[:50]).to_csv(), "line 2.*cut off"),
        (with_row(0, None), "line 2 of 'z' is null"),
        (with_row(0, None).partition("\n")[2], "line 1 of '4' is null"),
        (with_row(5, "[1.5, 2]"), "line 7 of 'z' is ragged"),
        (with_row(5, "[1.5, x]"), "line 7 of 'z': 'x' is not a number"),
        (with_row(5, str([np.nan] * 20)), "line 7.*NaN"),
        (table(w=X[:, :8].tolist()).to_csv(), r"--key.*'z' \(20 numbers\), 'w' \(8 numbers\)"),
        (keyed(bare(","), " ", "abcdefghijkl"), "looks like numbers"),
        (keyed(lambda row: f"{row[0]}|{row[1]},{row[2]},{row[3]}", ","), "looks like numbers"),
        ("12 19\n" + keyed(bare(" "), " "), "announces vectors of 19"),
        (TEXTS["numbers as keys"].rpartition(" ")[0], "line 13.*truncated"),
        ("a,b,c\nx,1.5,y\nz,2.5,w\n", "d = 1.*'a'.*'c'.*labels or text"),
    ],
    ids=lambda value: value[:20],
)
def test_part_of_a_vector_is_never_tested(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("label", ["(224, 224)", "[3]", "2024 01 5", "$1,000", "(555) 123 1000"])
def test_labels_with_whole_numbers_do_not_hide_a_plain_table(label, separator):
    text = pd.DataFrame(X[:, :5], [label] * 12).to_csv(sep=separator, header=False)
    np.testing.assert_array_equal(parse(text)[0], X[:, :5])


def test_key_and_columns_choose():
    text = table(w=X[:, :3].tolist()).to_csv(index=False)
    for options in ({"key": "w"}, {"columns": "w"}, {"columns": "5"}):
        np.testing.assert_array_equal(parse(text, **options)[0], X[:, :3])
    np.testing.assert_array_equal(parse(text, columns="id,score")[0][:, 1], META["score"])


ROWS = X.tolist()
RECORDS = [
    {"id": i, "tokens": TOKENS[i], "out": {"z": row, "tag": "a"}} for i, row in enumerate(ROWS)
]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


JSONS = {
    "arrays.json": json.dumps(ROWS),
    "arrays.jsonl": json_lines(ROWS),
    "records.json": json.dumps(RECORDS, indent=1),
    "records.ndjson": json_lines(RECORDS),
    "lines.json": json_lines(RECORDS),
    "records.jsonl.gz": json_lines(RECORDS),
    "response.json": json.dumps({"data": RECORDS, "usage": {"tokens": 7}}),
    "responses.jsonl": json_lines({"body": {"data": RECORDS[i : i + 3]}} for i in range(0, 12, 3)),
    "lists.json": json.dumps({"ids": list(range(12)), "z": ROWS, "texts": ["a"] * 12}),
    "words.json": json.dumps(dict(zip(KEYS, ROWS, strict=True))),
    "digits.jsonl": json_lines({"x": r[0], "y": r[1], "z": list(map(str, r))} for r in ROWS),
    "pairs.jsonl": json_lines(zip(KEYS, ROWS, strict=True)),
    "strings.jsonl": table().to_json(orient="records", lines=True),
    "scalars.jsonl": pd.DataFrame(X)
    .add_prefix("f")
    .assign(label=1)
    .to_json(orient="records", lines=True),
    **{f"{o}.json": table(list).to_json(orient=o) for o in ("columns", "index", "split", "table")},
}


@pytest.mark.parametrize("name", JSONS)
def test_json(name, tmp_path):
    data = JSONS[name].encode()
    (path := tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    np.testing.assert_array_equal(read(path)[0], X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json_lines([{"id": 0, "out": {"z": None}}, *RECORDS]), "record 0 .* 'out.z' is null"),
        (json_lines([*RECORDS, {"id": 12}]), "record 12 .* 'out.z' is null"),
        (json_lines([*ROWS, [None, *ROWS[0][1:]]]), "record 12 .* missing value"),
        (json_lines(RECORDS)[:-30], "line 12: truncated"),
        (json_lines({"a": row, "b": row} for row in ROWS), "--key"),
        (
            json_lines({"x": 0.5, "y": i / 7, "embedding": "AAAA" * 32} for i in range(9)),
            "cannot be read",
        ),
        (json_lines({"id": i, "z": ROWS[:3]} for i in range(9)), "'z'.*lists"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_json(text, message):
    with pytest.raises(ValueError, match=message):
        parse_json(text.encode(), Request(print))


def decimals():
    return pa.array(
        [[decimal.Decimal(str(v)) for v in row] for row in ROWS], pa.list_(pa.decimal128(9, 5))
    )


COLUMNS = {
    "tensor": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "list view": lambda: pa.array(ROWS, pa.list_view(pa.float64())),
    "decimals": decimals,
    "struct": lambda: pa.array([record["out"] for record in RECORDS]),
    "strings": lambda: pa.array(map(str, ROWS)),
    "lists of strings": lambda: pa.array(X.astype(str).tolist()),
    "dictionary": lambda: pa.array(map(str, ROWS)).dictionary_encode(),
    "string view": lambda: pa.array(list(map(str, ROWS)), pa.string_view()),
    "batch of one": lambda: pa.array([[row] for row in ROWS]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_parquet(name, tmp_path):
    try:
        columns = META | {"tokens": TOKENS, "z": COLUMNS[name]()}
        pq.write_table(pa.table(columns), path := tmp_path / "a.parquet", row_group_size=5)
    except (AttributeError, pa.ArrowNotImplementedError):
        pytest.skip("this pyarrow cannot write it")
    np.testing.assert_array_equal(read(path)[0], X)


def test_parquet_errors_name_the_row_or_the_columns(tmp_path):
    path = tmp_path / "a.parquet"
    for columns, message in [
        (META | {"z": [None, *ROWS[1:]]}, "row 0 .* 'z' is null"),
        (META | {"z": [None, *[[1, 2, 3, 4, 5]] * 11]}, "row 0 .* 'z' is null"),
        (
            {"x": X[:, 0], "y": X[:, 1]} | {f"f{i}": X[:, i].astype(str) for i in range(9)},
            "'f0'.*numbers stored as text",
        ),
        (
            {"text": META["text"], "blob": [b"x"] * 12},
            "d = 0.*'text'.*labels or text.*'blob'.*bytes",
        ),
    ]:
        pq.write_table(pa.table(columns), path)
        with pytest.raises(ValueError, match=message):
            read(path)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_shards_are_matched_by_name(kind, tmp_path):
    frame = pd.DataFrame(X).add_prefix("f")
    WRITERS[kind](frame[:5], tmp_path / f"0.{kind}")
    WRITERS[kind](frame.iloc[5:, ::-1], tmp_path / f"1.{kind}")
    (tmp_path / "config.json").write_text("{}")
    np.testing.assert_array_equal(read(tmp_path)[0], X)
    WRITERS[kind](frame.rename(columns={"f3": "g"}), tmp_path / f"2.{kind}")
    with pytest.raises(ValueError, match="differ in 'f3', 'g'"):
        read(tmp_path)


def test_a_partitioned_folder(tmp_path):
    frame = table(list, year=np.arange(12) // 4 + 9, lang="en")
    frame.to_parquet(tmp_path / "set.parquet", partition_cols=["lang", "year"])
    frame[:0].to_parquet(tmp_path / "set.parquet" / "lang=en" / "empty.parquet")
    (tmp_path / "set.parquet" / "_SUCCESS").touch()
    np.testing.assert_array_equal(read(tmp_path / "set.parquet")[0], X)


@pytest.mark.parametrize("matrix", [torch.tensor(X), X, np.asfortranarray(X).astype(">f8")])
@pytest.mark.parametrize("name", ["a.pt", "a.ckpt"])
def test_plain_things_beside_a_matrix(matrix, name, tmp_path):
    plain = {"y": np.arange(12), "names": np.array(KEYS), "objects": np.array(KEYS, object)}
    plain |= {
        "best": np.float32(0.5),
        "args": argparse.Namespace(out=tmp_path),
        "none": np.empty(0),
    }
    torch.save(plain | {"z": matrix}, tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name)[0], X)


def test_plain_things_in_an_archive(tmp_path):
    np.savez(path := tmp_path / "a.npz", z=X, names=KEYS, model="m", config={"a": 1})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "hello")
    np.testing.assert_array_equal(read(path)[0], X)


@pytest.mark.parametrize(
    "hold",
    [
        lambda x: pd.Series(list(x.numpy()), index=range(5, 17)),
        lambda x: pd.Series(x.tolist()),
        lambda x: pd.DataFrame({"z": list(x.numpy())}),
        lambda x: pl.Series(x.tolist()),
        lambda x: pl.Series(x.numpy()),
        lambda x: pl.DataFrame({"z": x.tolist()}),
        lambda x: pa.array(x.tolist()),
        lambda x: list(x.bfloat16()),
        lambda x: tuple(x.long()),
        lambda x: [x[0].half(), *x[1:].clone().requires_grad_()],
    ],
)
def test_columns_and_lists_in_python(hold):
    x = torch.tensor(X * 20).round()
    expected = ts.symmetry_test(x, generator=0).zeta
    np.testing.assert_allclose(ts.symmetry_test(hold(x), generator=0).zeta, expected, atol=1e-6)


def test_a_list_of_tensors_keeps_its_gradients_and_a_bad_row_is_named():
    x = torch.tensor(X, requires_grad=True)
    torch.testing.assert_close(
        *(torch.autograd.grad(ts.zeta(z, generator=0), x) for z in (x, list(x)))
    )
    for row, message in ((None, "row 12 .* not a vector"), ([1.0], "row 12 .* shape")):
        with pytest.raises(ValueError, match=message):
            ts.symmetry_test(pd.Series([*ROWS, row]))


def mutations(texts):
    @st.composite
    def mutated(draw):
        text = draw(st.sampled_from(texts))
        for _ in range(draw(st.integers(1, 3))):
            at, piece = (
                draw(st.integers(0, len(text))),
                draw(st.sampled_from([*PIECES, *"[]{}():", "...", "null"])),
            )
            text = text[:at] + piece + text[at + draw(st.sampled_from([0, 1, 5, 300])) :]
        return text

    return mutated()


@pytest.mark.slow
@FUZZ
@given(mutations([*TEXTS.values(), *(table(cell).to_csv() for cell in CELLS.values())]))
def test_damaged_text_gives_whole_vectors_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        found, _ = parse(text)
        assert found.shape[1] == 20
        assert np.isfinite(found).all()


@pytest.mark.slow
@FUZZ
@given(
    mutations(list(JSONS.values()))
    | st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["a", "[1,2]"]),
        lambda inner: (
            st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["a", "b", ""]), inner)
        ),
    ).map(json.dumps)
)
def test_any_json_gives_a_finite_matrix_or_a_value_error(text):
    with contextlib.suppress(ValueError):
        found = parse_json(text.encode("utf-8", "replace"), Request(sys.intern)).values
        assert found.ndim == 2
        assert np.isfinite(found).all()


def test_probabilities_are_the_data_beside_an_index_and_a_label_alone(tmp_path):
    shares = np.exp(X[:, :3]) / np.exp(X[:, :3]).sum(1, keepdims=True)
    table = pd.DataFrame({"p": map(json.dumps, shares.tolist()), "y": np.arange(12) % 3})
    table.to_csv(path := tmp_path / "table.csv", header=False)
    np.testing.assert_array_equal(read(path)[0], shares)
