"""Kinds of metadata, forms of data, and the tools that write them. Nothing here reads a file."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

N, rng = 24, np.random.default_rng(0)
X, WIDE = rng.normal(size=(N, 6)).round(6), rng.normal(size=(N, 40)).round(6)
CODES = rng.integers(-128, 128, (N, 32))
ONE_HOT = np.eye(10, dtype=int)[rng.integers(10, size=N)].tolist()
PLACES = rng.uniform(-80, 80, (N, 2)).round(5).tolist()
SHARES = rng.dirichlet(np.ones(8), N).round(4).tolist()

METADATA = {
    "id": list(range(N)),
    "label": [i % 3 for i in range(N)],
    "class": [None if i == 5 else i % 3 for i in range(N)],
    "text": ['She said "1.5, 2.5", then [left]; twice'] * N,
    "one hot as text": list(map(str, ONE_HOT)),
    "place as text": [str(tuple(place)) for place in PLACES],
    "shares as text": list(map(str, SHARES)),
    "padded as text": [str([101, 2000 + i, *[7000] * 60]) for i in range(N)],
    "shortened": ["[101, 2054, ..., 1029, 102]"] * N,
    "age band": [["(0, 18]", "(18.5, 65.25]", "(65, 100]"][i % 3] for i in range(N)],
    "mass": [f"{v:.3f} kg" for v in rng.uniform(1, 9, N)],
    "price": [f"{v:,} USD" for v in rng.integers(1000, 90000, N)],
    "error": [f"{a:.3f} ± {b:.3f}" for a, b in rng.uniform(0, 1, (N, 2))],
    "caption": [f"img {i} {v:.6f}" for i, v in enumerate(rng.uniform(0, 1, N))],
    "point": [f"POINT ({a} {b})" for a, b in PLACES],
    "place, bare": [f"{a},{b}" for a, b in PLACES],
    "colour": [f"{i},{2 * i},80" for i in range(N)],
    "tokens, bare": [" ".join(map(str, range(900 + i, 912 + i))) for i in range(N)],
    "one hot by NumPy": [str(np.array(row, float)) for row in ONE_HOT],
    "aside": ["He said (1.5, 2.5) is [3, 4, 5] fine"] * N,
    "version": ["1.12.3"] * N,
    "date": [datetime.date(2024, 1, 1 + i) for i in range(N)],
    "has_embedding": [True] * N,
    "embedding": ["word2vec"] * N,
    "notes": [None] * N,
    "tags": [["a", "b"][: i % 3] for i in range(N)],
    "one hot": ONE_HOT,
    "box": rng.integers(0, 640, (N, 4)).tolist(),
    "input_ids": [list(range(100, 103 + i % 7)) for i in range(N)],
    "attention_mask": [[1] * 50 + [0] * 14] * N,
    "geo": [{"coordinates": place} for place in PLACES],
    "image": [{"size": [640, 480], "path": "a.png"}] * N,
    "audio": [{"array": [0.5] * (50 + i % 7)} for i in range(N)],
}
SCORES = {"score": rng.uniform(0, 1, N).tolist(), "weight": rng.uniform(0, 1, N).tolist()}
TOPICS, COUNTS = rng.dirichlet(np.ones(24), N).round(6), rng.poisson(0.25, (N, 24))
BITS = rng.binomial(1, 0.1, (N, 12))
DATA = {
    "columns": (X, dict(zip("abcdef", X.T.tolist(), strict=True))),
    "more columns than rows": (WIDE, {f"f{i}": c for i, c in enumerate(WIDE.T.tolist())}),
    "lists": (WIDE, {"z": WIDE.tolist()} | SCORES),
    "text": (WIDE, {"z": list(map(str, WIDE.tolist()))} | SCORES),
    "codes as text": (CODES, {"z": list(map(str, CODES.tolist()))} | SCORES),
    "struct": (WIDE, {"out": [{"z": row} for row in WIDE.tolist()]} | SCORES),
    "codes": (CODES, {"z": CODES.tolist()} | SCORES),
    "probabilities": (TOPICS, {"z": TOPICS.tolist()} | SCORES),
    "counts": (COUNTS, {"z": COUNTS.tolist()} | SCORES),
    "bits named vector": (
        BITS,
        {"vector": BITS.tolist()} | dict(zip("abcdef", X.T.tolist(), strict=True)),
    ),
}


def flat(columns):
    """For writers of text that take no nested values."""
    return {
        name: [str(v) if isinstance(v, list | dict) else v for v in values]
        for name, values in columns.items()
    }


def as_stream(columns, path):
    table = pa.table(columns)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 10)


def as_json(**options):
    return lambda c, path: pd.DataFrame(c).to_json(path, date_format="iso", **options)


WRITERS = {
    "pandas.csv": lambda c, path: pd.DataFrame(c).to_csv(path),
    "pandas.tsv": lambda c, path: pd.DataFrame(c).to_csv(path, sep="\t", index=False),
    "pandas.parquet": lambda c, path: pd.DataFrame(c).to_parquet(path),
    "pandas.json": as_json(),
    "pandas-split.json": as_json(orient="split"),
    "pandas-table.json": as_json(orient="table"),
    "pandas.jsonl": as_json(orient="records", lines=True),
    "polars.csv": lambda c, path: pl.DataFrame(flat(c)).write_csv(path, separator=";"),
    "polars.parquet": lambda c, path: pl.DataFrame(c).write_parquet(path),
    "polars.arrow": lambda c, path: pl.DataFrame(c).write_ipc(path),
    "polars.json": lambda c, path: pl.DataFrame(c).write_json(path),
    "polars.ndjson": lambda c, path: pl.DataFrame(c).write_ndjson(path),
    "pyarrow.csv": lambda c, path: pyarrow.csv.write_csv(pa.table(flat(c)), path),
    "pyarrow.parquet": lambda c, path: pq.write_table(pa.table(c), path, row_group_size=10),
    "pyarrow.arrow": as_stream,
}
