"""JSON and JSON Lines. Every path to a list of numbers is a column, at any depth."""

import functools
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.arrays import Array
from .cells import is_vector
from .dialect import decode, is_whole
from .request import Request
from .strict import Collector, written_vectors
from .table import EMBEDDING, PACKED, Matrix, count_data, kind_of_text, select_columns, table_of
from .vectors import Vectors, choose_vectors

_BLANKS = re.compile(r"\s*")
_FEWEST_ENTRIES = 10  # of an object whose entries are taken for rows
_NUMBERS = (int, float)


def parse_json(data: bytes, request: Request) -> Matrix:
    """One document, or one for each record."""
    documents = _documents(decode(data))
    head = list(itertools.islice(documents, 2))
    if not head:
        raise ValueError("the file is empty")
    tables = _Tables(request.decimal, request.groups)
    if len(head) > 1:
        tables.add_rows("", itertools.chain(head, documents), ())
        return tables.matrix(request)
    document = _from_split(head[0], request)
    if not _is_two_way_table(document):
        tables.add("", document, ())
        return tables.matrix(request)

    by_column = _has_columns_outside(document) != request.transpose
    if by_column:
        first = next(iter(document.values()))
        rows = first if isinstance(first, dict) else range(len(first))
        document = [{name: cells[row] for name, cells in document.items()} for row in rows]
    elif request.transpose:
        document = [*document.values()]
    tables.add("", document, ())
    chosen, other = ("columns", "rows") if by_column else ("rows", "columns")
    advice = f"if they are the {other}, {'drop' if request.transpose else 'pass'} --transpose"
    try:
        matrix = tables.matrix(request)
    except ValueError as error:
        raise ValueError(f"{error}. The outer keys were taken for {chosen}: {advice}") from None
    request.note(f"took the outer keys for {chosen}: {advice}")
    return matrix._replace(transposed=request.transpose)


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while (blanks := _BLANKS.match(text, at)) and blanks.end() < len(text):
        try:
            document, at = decoder.raw_decode(text, blanks.end())
        except json.JSONDecodeError as error:
            raise ValueError(
                f"line {error.lineno}: truncated, damaged or not JSON ({error.msg})"
            ) from None
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None
        yield document


def _from_split(document: Any, request: Request) -> Any:
    """The records of a table in pandas' "split" orientation. Anything else stays."""
    if isinstance(document, dict):
        names, rows = document.get("columns"), document.get("data")
        if isinstance(names, list) and isinstance(rows, list):
            fits = all(isinstance(row, list) and len(row) == len(names) for row in rows)
            if fits and not (request.key or "").startswith("data"):
                return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    return document


def _is_two_way_table(document: Any) -> bool:
    """Whether the document's entries are alike, so that they could be columns or rows."""
    if not isinstance(document, dict) or not document:
        return False
    first, *others = document.values()
    if isinstance(first, dict):
        return bool(first) and all(isinstance(x, dict) and x.keys() == first.keys() for x in others)
    return all(
        isinstance(x, list) and 0 < len(x) == len(first) and not isinstance(x[0], list | dict)
        for x in document.values()
    )


def _has_columns_outside(table: dict[str, Any]) -> bool:
    """pandas numbers its rows unless told otherwise, and then its columns too."""
    first = next(iter(table.values()))
    if not (isinstance(first, dict) and all(map(is_whole, first))):
        return False
    numbered = all(map(is_whole, table))
    return not (numbered and len(first) < min(_FEWEST_ENTRIES, len(table)))


class _Tables:
    """The values at each path. A path leaves out the positions in lists, and is named with dots."""

    def __init__(self, decimal: str | None, label_path: str | None) -> None:
        self.decimal, self.label_path = decimal, label_path
        self.labels: dict[int, Any] = {}  # by their row
        self.vectors: dict[str, Collector] = {}
        self.numbers: dict[str, Collector] = {}
        self.written: dict[str, dict[int, str]] = {}  # vectors as strings, by their row
        self.others: dict[str, str] = {}
        self.rows: Counter[str] = Counter()  # how many items the lists at each path have had
        self.lists: dict[str, tuple[str, ...]] = {}  # the lists that enclose each column

    def add_rows(self, path: str, items: Iterable[Any], within: tuple[str, ...]) -> None:
        for item in items:
            self.rows[path] += 1
            self.add(path, item, (*within, path))

    def add(self, path: str, value: Any, within: tuple[str, ...]) -> None:
        while within and isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
            value = value[0]  # a batch of one
        if within and path == self.label_path:
            self.labels[self.rows[within[-1]] - 1] = value
        elif path == self.label_path and isinstance(value, list):  # beside a list of vectors
            self.labels = dict(enumerate(value))
        elif isinstance(value, dict) and not within and _is_collection(value):
            self.add_rows(path, value.values(), within)
        elif isinstance(value, dict):
            for key, item in value.items():
                self.add(f"{path}.{key}" if path else key, item, within)
        elif isinstance(value, list):
            self._add_list(path, value, within)
        elif type(value) in _NUMBERS and within:
            self._column(self.numbers, path, within).add([float(value)])
        elif within and self._spells_vector(path, value):
            self.lists.setdefault(path, within)
            self.written.setdefault(path, {})[self.rows[within[-1]] - 1] = value.strip()
        elif value is not None and path not in self.others:
            self.others[path] = kind_of_text([str(value)])

    def _spells_vector(self, path: str, value: Any) -> bool:
        """The first string at a path decides for the others."""
        if not isinstance(value, str) or path in self.others:
            return False
        return path in self.written or is_vector(value, 3)

    def _add_list(self, path: str, items: list[Any], within: tuple[str, ...]) -> None:
        kinds = set(map(type, items))
        if within and kinds & {*_NUMBERS} and kinds <= {*_NUMBERS, type(None), str}:
            # A word among the numbers is a missing value, which the row is then blamed for.
            clean = (
                items
                if kinds <= {*_NUMBERS}
                else [x if type(x) in _NUMBERS else math.nan for x in items]
            )
            self._column(self.vectors, path, within).add(clean)
        elif (
            within and kinds == {str} and self._spells_vector(path, text := f"[{', '.join(items)}]")
        ):
            self.add(path, text, within)
        elif kinds & {dict, list, str} and not within:
            self.add_rows(path, items, within)
        elif within and (dict in kinds or (path == within[-1] and list in kinds)):
            if dict in kinds and path != within[-1]:
                self.add_rows(path, items, within)
            elif kinds == {list} and len({len(item) for item in items}) == 1:
                self.others[path] = PACKED
            else:  # a record without names, such as [id, vector]
                self.add(path, {str(i + 1): item for i, item in enumerate(items)}, within)
        elif items and path not in self.others:
            self.others[path] = PACKED

    def _column(
        self, columns: dict[str, Collector], path: str, within: tuple[str, ...]
    ) -> Collector:
        """The column, with the rows that had nothing for it marked."""
        if path not in columns:
            columns[path], self.lists[path] = Collector(), within
        columns[path].pad(self.rows[within[-1]] - 1)
        return columns[path]

    def _count(self, path: str) -> int:
        return max(self.rows[enclosing] for enclosing in self.lists[path])

    def _vectors(self, path: str) -> Vectors:
        name = path or "the rows"
        if path not in self.vectors:
            cells, rows = self.written[path], range(self._count(path))
            return written_vectors(
                name, lambda: (cells.get(row, "") for row in rows), self.decimal, _record
            )
        (column := self.vectors[path]).pad(self._count(path))
        read = functools.partial(column.matrix, name, _record)
        return Vectors(column.head, read, typed=bool(EMBEDDING.fullmatch(path)))

    def _numbers(self, path: str) -> Array:
        """A column of single numbers, with NaN where a record has none."""
        (column := self.numbers[path]).pad(self._count(path))
        values = np.full(len(column.lengths), np.nan)
        values[np.asarray(column.lengths) > 0] = column.values
        return values

    def matrix(self, request: Request) -> Matrix:
        matrix = self._matrix(replace(request, groups=None))
        rows = range(max(len(matrix.values), len(self.labels)))
        return matrix._replace(groups=[*map(self.labels.get, rows)] if self.labels else None)

    def _matrix(self, request: Request) -> Matrix:
        vectors = {p or "the rows": self._vectors(p) for p in (*self.written, *self.vectors)}
        numbers = [*self.numbers]
        if request.columns in vectors:
            request = replace(request, key=request.columns, columns=None)
        others = [repr(name) for name in (*numbers, *self.others)]
        if (request.columns is None or request.key or not numbers) and (
            chosen := choose_vectors(vectors, others, count_data(numbers), request)
        ):
            return select_columns(chosen, request)
        rest = [name for name in (*vectors, *self.others) if name not in self.numbers]
        left_out = {i: self.others.get(name, PACKED) for i, name in enumerate(rest, len(numbers))}
        return table_of([*numbers, *rest], left_out, lambda i: self._numbers(numbers[i]), request)


def _record(row: int) -> str:
    return f"record {row} (counting from 0)"


def _is_collection(entries: dict[str, Any]) -> bool:
    """Whether an object's many entries are alike, as in {"word": vector, ...}."""
    kinds = {type(value) for value in entries.values()} - {type(None)}
    if len(entries) < _FEWEST_ENTRIES or len(kinds) != 1:
        return False
    first = next(value for value in entries.values() if value is not None)
    if isinstance(first, dict):
        return len(first) < len(entries) and all(
            v is None or v.keys() & first.keys() for v in entries.values()
        )
    return not isinstance(first, list) or all(
        type(x) in _NUMBERS for v in entries.values() for x in (v or ())[:1]
    )
