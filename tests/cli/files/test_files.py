"""The same numbers are read however they were saved, and a bad file is refused with its place."""

import contextlib
import gzip
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsphere._cli.files.load import load
from torchsphere._cli.files.request import Request
from torchsphere._cli.files.text import parse_text

X = np.random.default_rng(0).normal(size=(12, 3)).round(4) * [1, 100, 1e-3]
FRAME = pd.DataFrame(X, columns=["größe", "b b", "c"])
PLAIN = FRAME.to_csv(index=False, header=False)
HEADED = FRAME.to_csv(index=False)
WORDS = ["the", ",", '"', "#", "1990", "it's", "a;b", "nan", "#tag", "é", "x", "y"]


def read(*paths, **options):
    notes = []
    rows = load(paths, Request(notes.append, **options)).rows
    return rows.take(slice(0, rows.n))[0].numpy(), "\n".join(notes)


def parse(text, **options):
    notes = []
    data = text if isinstance(text, bytes) else text.encode()
    return parse_text(data, Request(notes.append, **options)).values, "\n".join(notes)


def lines(prefixes, separator, end=""):
    rows = (
        separator.join([*prefix, *map(str, row)]) for prefix, row in zip(prefixes, X, strict=True)
    )
    return "".join(row + end + "\n" for row in rows)


def savetxt(**options):
    np.savetxt(file := io.StringIO(), X, **options)
    return file.getvalue()


R_NAMES = [[f'"{i + 1}"'] for i in range(12)]
TEXTS = {
    "plain": (PLAIN, ""),
    "header": (HEADED, "the header"),
    "title": ("Run 7 of 2024\n\n" + HEADED, "line 1, above the table"),
    "padded title": ("Report,,\n,,\n" + PLAIN, "line 1, above the table"),
    "two-word title": ("My data\n" + savetxt(), "line 1, above the table"),
    "comments": ('# a, "b\n#1,2,3\n' + HEADED + "# end", "comments on line 1, 2, 16"),
    "empty rows": ("\n" + PLAIN.replace("\n", "\n\n , ,\n"), ""),
    "CRLF": (HEADED.replace("\n", "\r\n"), "header"),
    "CR": (HEADED.replace("\n", "\r"), "header"),
    "no last line end": (PLAIN.rstrip(), ""),
    "trailing separator": (lines([[]] * 12, ",", ","), "column 4: empty"),
    "padded cells": (PLAIN.replace(",", " , "), ""),
    "comma and space": (PLAIN.replace(",", ", "), ""),
    "all quoted": (FRAME.to_csv(index=False, quoting=1), "header"),
    "tabs": (FRAME.to_csv(sep="\t", index=False), "header"),
    "semicolons": (FRAME.to_csv(sep=";", index=False), "header"),
    "decimal commas": ("sep=;\n" + FRAME.to_csv(sep=";", decimal=",", index=False), "header"),
    "tabs, decimal commas": (FRAME.to_csv(sep="\t", decimal=",", index=False), "header"),
    "quoted decimal commas": (FRAME.to_csv(decimal=",", index=False), "header"),
    "Unicode minus": (PLAIN.replace("-", "−"), ""),
    "pandas": (pd.DataFrame(X).to_csv(), "column 1: a row index"),
    "pandas, no index": (pd.DataFrame(X).to_csv(index=False), "header of column numbers"),
    "pandas, no header": (FRAME.to_csv(header=False), "a row index"),
    "pandas, spaces": (pd.DataFrame(X).to_csv(sep=" "), "a row index"),
    "pandas, some columns": (pd.DataFrame(X, columns=[3, 5, 9]).to_csv(), "a row index"),
    "pandas, shuffled": (FRAME.set_axis(np.arange(12) * 7 % 31).to_csv(), "a row index"),
    "pandas, saved twice": (
        pd.read_csv(io.StringIO(FRAME.to_csv()), dtype=str).to_csv(),
        "Unnamed",
    ),
    "pandas, labels": (pd.DataFrame(X).assign(kind="a,\nb").to_csv(index=False), "'kind'"),
    "numeric labels": (FRAME.assign(label=np.arange(12) % 2).to_csv(index=False), "'label'"),
    "write.csv": ('"","V1","V2","V3"\n' + lines(R_NAMES, ","), "a row index"),
    "write.csv2": ('"";"V1";"V2";"V3"\n' + lines(R_NAMES, ";").replace(".", ","), "a row index"),
    "write.table": ('"V1" "V2" "V3"\n' + lines(R_NAMES, " "), "a row index"),
    "savetxt": (savetxt(header="a b c"), "comments on line 1"),
    "aligned": (savetxt(fmt="%30.18e"), ""),
    "GloVe": (lines([[word] for word in WORDS], " "), "column 1: labels"),
    "word2vec": ("12 3\n" + lines([[word] for word in WORDS], " ", " "), "a count of the rows"),
    "count line": ("12 3\n" + savetxt(), "a count of the rows"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_layouts(name):
    text, noted = TEXTS[name]
    found, notes = parse(text)
    np.testing.assert_array_equal(found, X)
    assert noted in notes if noted else not notes


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_encodings(encoding):
    found, _ = parse(HEADED.encode(encoding), columns="größe,2-3")
    np.testing.assert_array_equal(found, X)


def test_whole_numbers():
    x = np.random.default_rng(0).integers(0, 17, (30, 10))
    for index in (False, True):
        np.testing.assert_array_equal(parse(pd.DataFrame(x).to_csv(index=index))[0], x)


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("0,1,2\n5,3,9\n7,7,1\n", {"header": True}, [5, 3, 9]),
        ("0,1,2\n5,3,9\n7,7,1\n", {"header": False}, [0, 1, 2]),
        ("1,234\t5\n7,100\t6\n", {"decimal": ","}, [1.234, 5]),
        ("1,234\t5\n7,100\t6\n", {"decimal": "."}, [1234, 5]),
        ("1.234;5\n7.100;6\n", {"decimal": ","}, [1234, 5]),
        ("17,.5,.1\n4,.2,.3\n90,.7,.9\n", {"columns": "1-3"}, [17, 0.5, 0.1]),
    ],
)
def test_ambiguity_is_refused_until_an_option_settles_it(text, options, first):
    with pytest.raises(ValueError, match=f"ambiguous.*--{next(iter(options))}"):
        parse(text)
    assert parse(text, **options)[0][0].tolist() == first


def with_cell(text, line, column, value):
    rows = [row.split(",") for row in text.splitlines()]
    rows[line - 1][column - 1 : column] = value
    return "\n".join(map(",".join, rows))


@pytest.mark.parametrize("line", [1, 2, 12])
@pytest.mark.parametrize("column", [1, 3])
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([""], "blank cell"),
        (["oops"], "not a number"),
        (["1_0"], "not a number"),
        (["NA"], "missing value"),
        (["#N/A"], "missing value"),
        (["#DIV/0!"], "missing value"),
        (["-inf"], "infinity"),
        (["1e999"], "infinity"),
        ([], "ragged"),
        (["1.5", "2.5"], "ragged"),
    ],
)
def test_a_damaged_row_is_located(line, column, value, cause):
    for text, at in ((PLAIN, line), (HEADED, line + 1)):
        place = f"line {at}" if cause == "ragged" else f"line {at}, column {column}"
        with pytest.raises(ValueError, match=rf"{place}\b.*{cause}"):
            parse(with_cell(text, at, column, value))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\nc,d\n", "no numbers"),
        (HEADED + HEADED, "line 14, column 1.*not a number"),
        ("13 3\n" + TEXTS["GloVe"][0], "announces 13 rows, but 12 follow"),
        (HEADED.encode("utf-16")[:-1], "truncated"),
        (bytes(range(256)), "binary"),
        ("1.5;2,5\n3,5;4,5\n", "line 1, column 1.*decimal mark"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


TENSOR = torch.tensor(X)
SAVERS = {
    "a.npy": lambda f: np.save(f, np.asfortranarray(X).astype(">f8")),
    "A.NPY": lambda f: np.save(f, X),
    "a.npz": lambda f: np.savez_compressed(f, z=X, y=np.arange(12), o=np.array([{}])),
    "a.pt": lambda f: torch.save(torch.nn.Parameter(TENSOR), f),
    "b.pt": lambda f: torch.save({"epoch": 3, "out": {"z": TENSOR, "y": TENSOR[0]}}, f),
    "a.safetensors": lambda f: f.write(safetensors.torch.save({"z": TENSOR})),
    "a.parquet": lambda f: FRAME.assign(kind="a").set_axis(np.arange(12) ** 2).to_parquet(f),
    "b.parquet": lambda f: pd.DataFrame({"id": range(12), "z": list(X)}).to_parquet(f),
    "a.csv.gz": lambda f: f.write(gzip.compress(HEADED.encode())),
}


def saved(folder, name):
    with (folder / name).open("wb") as file:
        SAVERS[name](file)
    return folder / name


@pytest.mark.parametrize("name", SAVERS)
def test_binary_formats_whole_and_truncated(name, tmp_path):
    path = saved(tmp_path, name)
    np.testing.assert_array_equal(read(path)[0], X)
    data = path.read_bytes()
    for size in (0, 20, len(data) - 30):
        (cut := tmp_path / f"{size}{name}").write_bytes(data[:size])
        with pytest.raises(ValueError, match=rf"{name}: .*(truncated|damaged|empty)"):
            read(cut)


@pytest.mark.parametrize("name", ["a.npy", "a.pt", "a.parquet", "a.csv.gz"])
def test_columns(name, tmp_path):
    path = saved(tmp_path, name)
    np.testing.assert_array_equal(read(path, columns="3,1")[0], X[:, [2, 0]])
    np.testing.assert_array_equal(read(path, columns="2-3")[0], X[:, 1:])
    with pytest.raises(ValueError, match="'9' is not one column"):
        read(path, columns="1,9")


def test_several_matrices_are_listed(tmp_path):
    np.savez(path := tmp_path / "two.npz", train=X, test=X[:5])
    with pytest.raises(ValueError, match=r"--key.*'train' \(12, 3\), 'test' \(5, 3\)"):
        read(path)
    np.testing.assert_array_equal(read(path, key="test")[0], X[:5])
    assert "left out 'y' (12,)" in read(saved(tmp_path, "a.npz"))[1]


class Marker:
    """Unpickling this would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "created")
    np.save(tmp_path / "a.npy", np.array([[marker]]))
    np.savez(tmp_path / "a.npz", z=np.array([[marker]]))
    torch.save({"z": TENSOR, "m": marker}, tmp_path / "a.pt")
    (tmp_path / "b.npy").write_bytes(pickle.dumps(marker))
    for name in ("a.npy", "a.npz", "a.pt", "b.npy"):
        with pytest.raises(ValueError, match=name):
            read(tmp_path / name)
    assert not marker.path.exists()


def test_shards_are_joined_in_numeric_order(tmp_path):
    for number, part in zip((2, 9, 10), np.split(X, [5, 5]), strict=True):
        np.save(tmp_path / f"part{number}.npy", part)
    np.testing.assert_array_equal(read(tmp_path)[0], X)
    np.save(tmp_path / "part11.npy", X[:, :2])
    with pytest.raises(ValueError, match=r"part11\.npy has 2 columns"):
        read(tmp_path)


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    path = saved(tmp_path, "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[parquet\]'"):
        read(path)


FUZZ = settings(derandomize=True, deadline=None, max_examples=600, database=None)
PIECES = [*'0123,,;\t  \n\n\r."#-e_|\0', "1.5", "nan", "id", "\ufeff", "٣", "1,234", "\x85"]


@st.composite
def mutated(draw):
    text = draw(st.sampled_from([text for text, _ in TEXTS.values()]))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.sampled_from(PIECES)) + text[at + draw(st.integers(0, 300)) :]
    return text


@pytest.mark.slow
@FUZZ
@given(
    st.one_of(st.binary(), st.lists(st.sampled_from(PIECES), max_size=60).map("".join), mutated()),
    st.sampled_from([{}, {}, {"header": True}, {"decimal": ","}, {"columns": "1-2"}]),
)
def test_fuzzed_text_gives_a_finite_matrix_or_a_value_error(text, options):
    with contextlib.suppress(ValueError):
        found, _ = parse(text, **options)
        assert found.ndim == 2
        assert np.isfinite(found).all()


@settings(FUZZ, max_examples=200)
@given(
    st.integers(2, 6),
    st.integers(2, 9),
    st.integers(0, 999),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("\t", ",")]),
    st.booleans(),
    st.sampled_from([None, "numbers", "words"]),
)
def test_what_pandas_writes_comes_back_exactly(d, n, seed, marks, index, header):
    x = np.random.default_rng(seed).normal(size=(n + 1, d)) * 10.0 ** (seed % 13 - 6)
    frame = pd.DataFrame(x).add_prefix("f") if header == "words" else pd.DataFrame(x)
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=index, header=bool(header))
    np.testing.assert_array_equal(parse(text)[0], x)
