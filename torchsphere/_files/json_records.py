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

from .cells import is_vector
from .request import Request
from .table import RAGGED, Matrix, kind_of_text, select_columns, table_of
from .vectors import Collector, Vectors, choose_vectors

_BLANKS = re.compile(r"\s*")
_FEWEST_ENTRIES = 10  # of an object whose entries are taken for rows
_NUMBERS = (int, float)
_NESTED = "several vectors in a row"


def parse_json(text: str, request: Request) -> Matrix:
    """One document, or one for each record."""
    documents = _documents(text)
    head = list(itertools.islice(documents, 2))
    if not head:
        raise ValueError("the file is empty")
    tables = _Tables(request.decimal)
    if len(head) > 1:
        tables.add_rows("", itertools.chain(head, documents), ())
    else:
        tables.add("", head[0], ())
    return tables.matrix(request)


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


class _Tables:
    """The values at each path. A path leaves out the positions in lists, and is named with dots."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal
        self.vectors: dict[str, Collector] = {}
        self.numbers: dict[str, Collector] = {}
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
        if isinstance(value, dict) and not within and _is_collection(value):
            self.add_rows(path, value.values(), within)
        elif isinstance(value, dict):
            for key, item in value.items():
                self.add(f"{path}.{key}" if path else key, item, within)
        elif isinstance(value, list):
            self._add_list(path, value, within)
        elif type(value) in _NUMBERS and within:
            self._column(self.numbers, path, within).add([float(value)])
        elif within and self._spells_vector(path, value):
            place = functools.partial(_record, self.rows[within[-1]] - 1)
            self._column(self.vectors, path, within).add_cell(value, self.decimal, place)
        elif value is not None and path not in self.others:
            self.others[path] = kind_of_text(value)

    def _spells_vector(self, path: str, value: Any) -> bool:
        """The first string at a path decides for the others."""
        if not isinstance(value, str) or path in self.others:
            return False
        return path in self.vectors or is_vector(value, 3)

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
        elif kinds & {dict, list, str} and not within:
            self.add_rows(path, items, within)
        elif within and (dict in kinds or (path == within[-1] and list in kinds)):
            if dict in kinds and path != within[-1]:
                self.add_rows(path, items, within)
            elif kinds == {list} and len({len(item) for item in items}) == 1:
                self.others[path] = _NESTED
            else:  # a record without names, such as [id, vector]
                self.add(path, {str(i + 1): item for i, item in enumerate(items)}, within)
        elif items and path not in self.others:
            self.others[path] = _NESTED if list in kinds else kind_of_text(items)

    def _column(
        self, columns: dict[str, Collector], path: str, within: tuple[str, ...]
    ) -> Collector:
        """The column, with the rows that had nothing for it marked."""
        if path not in columns:
            columns[path], self.lists[path] = Collector(), within
        columns[path].pad(self.rows[within[-1]] - 1)
        return columns[path]

    def _finished(self, columns: dict[str, Collector]) -> dict[str, Vectors]:
        for path, column in columns.items():
            column.pad(max(self.rows[enclosing] for enclosing in self.lists[path]))
        return {path or "the rows": column.finished(_record) for path, column in columns.items()}

    def matrix(self, request: Request) -> Matrix:
        vectors, numbers = self._finished(self.vectors), self._finished(self.numbers)
        if request.columns in vectors:
            request = replace(request, key=request.columns, columns=None)
        others = [repr(name) for name in (*numbers, *self.others)]
        if (request.columns is None or request.key) and (
            found := choose_vectors(vectors, others, len(numbers), request)
        ):
            return select_columns(found, request)
        names = [*numbers, *(name for name in (*vectors, *self.others) if name not in numbers)]
        left_out = {
            i: self.others.get(name, RAGGED) for i, name in enumerate(names) if i >= len(numbers)
        }
        return table_of(
            names, left_out, lambda i: numbers[names[i]].matrix(names[i])[:, 0], request
        )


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
