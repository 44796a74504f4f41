"""Columns that hold a whole vector in each row, and the one rule that chooses among them."""

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ..._data.arrays import Array
from .request import Request, listed
from .table import Matrix

HEAD_ROWS = 200
_SHORT = 4  # so few numbers are a place, a size, a box or a date
_CODE = 16  # so many small whole numbers are a quantized embedding
_DATA_NAME = re.compile(r"(.*[._ ])?(vectors?|embeddings?)", re.I)
_LABEL_NAME = re.compile(r"(.*[._ ])?(labels?|ids|tokens|mask|probs|probabilities|one_?hot)", re.I)


@dataclass(frozen=True)
class Vectors:
    """One such column, in any format. Only the one that is chosen is ever read in full.

    Attributes:
        head: the numbers of its first rows that have any, however damaged those are.
        read: gives the matrix, or names the first row that is wrong.
        typed: whether the file declares it a column of lists, in so many words.
        elided: whether it was printed with "...", so that its true length is unknown.
    """

    head: Sequence[Sequence[float]]
    read: Callable[[], Array]
    typed: bool = False
    elided: bool = False

    @functools.cached_property
    def width(self) -> int:
        """The commonest length."""
        return max(Counter(map(len, self.head)).items(), key=lambda c: c[::-1], default=(0, 0))[0]

    @functools.cached_property
    def whole(self) -> bool:
        return all(not x % 1 > 0 for row in self.head for x in row)

    @property
    def ragged(self) -> bool:
        """Whether lengths differ as a rule, and not just in some damaged rows."""
        return 2 * sum(len(row) == self.width for row in self.head) <= len(self.head)

    def is_label(self, name: str, numeric: int) -> bool:
        """Whether it plainly describes a row: by its name, as probabilities, or as ids.

        Many shares or counts are the data all the same, beside only a few `numeric` columns.
        """
        if _LABEL_NAME.fullmatch(name) or _DATA_NAME.fullmatch(name):
            return not _DATA_NAME.fullmatch(name)
        numbers = [x for row in self.head for x in row]
        shares = min(numbers) >= 0 and all(abs(sum(row) - 1) < 0.02 for row in self.head)
        counts = self.whole and min(numbers) >= 0 and max(numbers) < 256
        graded = not set(numbers) <= {0, 1} and not self.ragged
        if (shares or counts) and graded and self.width >= _CODE and numeric <= _SHORT:
            return False
        if shares:
            return True
        dense = 4 * sum(map(bool, numbers)) > len(numbers) and not self.ragged
        small = max(map(abs, numbers)) < 256 and (self.width >= _CODE or self.elided)
        return self.whole and not (dense and (self.width > _SHORT if self.typed else small))


def choose_vectors(
    columns: Mapping[str, Vectors], others: Sequence[str], numeric: int, request: Request
) -> Matrix | None:
    """The column that is the data, or `None` to leave that to the `numeric` columns of numbers.

    `others` describes the columns that hold no vectors.
    """
    held = {name: f"{name!r} ({v.width} numbers)" for name, v in columns.items()}
    if request.key is None:
        chosen = _contenders(columns, 0 if request.columns or request.vectors_only else numeric)
    elif request.key in columns:
        chosen = [request.key]
    else:
        if not columns:
            request.refuse_key()
        raise ValueError(
            f"there is no column of vectors {request.key!r}: use {listed([*held.values()])}"
        )
    if len(chosen) > 1:
        candidates = listed([held[name] for name in chosen])
        raise ValueError(f"choose a column of vectors with --key: the file holds {candidates}")
    if not chosen:
        return None

    (name,) = chosen
    left_out = [*others, *(repr(other) for other in columns if other != name)]
    if left_out and (request.key, request.columns) == (None, None):
        request.note(f"using the column of vectors {held[name]}; left out {listed(left_out)}")
    return Matrix(columns[name].read(), f"the column of vectors {name!r}")


def _contenders(columns: Mapping[str, Vectors], numeric: int) -> list[str]:
    """The columns that beat the numeric ones, narrowed by each preference that one meets."""
    width = {name: math.inf if v.elided else v.width for name, v in columns.items()}
    declared = {n for n, v in columns.items() if v.typed and not (v.whole or v.ragged)}
    contenders = [name for name in columns if width[name] > 1]
    likely = {name for name in contenders if not columns[name].is_label(name, numeric)}
    if numeric > 1:
        # Lists of many lengths, such as sounds, are no vectors unless they are called that.
        likely -= {n for n in contenders if columns[n].ragged and not _DATA_NAME.fullmatch(n)}
        contenders = [
            n for n in contenders if n in declared or (n in likely and width[n] > numeric)
        ]
    even = {name for name in contenders if not columns[name].ragged}
    for preferred in (
        likely,
        even,
        {name for name in contenders if width[name] > _SHORT},
        declared,
    ):
        contenders = [name for name in contenders if name in preferred] or contenders
    return contenders
