"""What the user asked for in a file, and how readers answer."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..._base.text import some


@dataclass(frozen=True)
class Request:
    """The command line's choices. `note` is told of everything that is left out."""

    note: Callable[[str], None]
    key: str | None = None
    columns: str | None = None
    header: bool | None = None
    decimal: str | None = None
    transpose: bool = False
    groups: str | None = None  # the column of labels
    vectors_only: bool = False  # once the columns of numbers have proved to be no data

    def chosen_columns(self, names: Sequence[str | None]) -> list[int] | None:
        """The positions that `--columns` lists: names, numbers from 1, or ranges such as 2-5."""
        if self.columns is None:
            return None
        chosen: list[int] = []
        for item in (part.strip() for part in self.columns.split(",")):
            span = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
            if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
                chosen += range(int(span[1]) - 1, int(span[2] or span[1]))
            elif names.count(item) == 1 and not (span and int(span[1]) <= len(names)):
                chosen.append(names.index(item))
            else:
                named = f", or names among {listed([repr(n) for n in names if n])}" * any(names)
                raise ValueError(
                    f"--columns: {item!r} is not one column: use numbers or ranges from 1 to "
                    f"{len(names)}{named}"
                )
        if len(set(chosen)) < len(chosen):
            raise ValueError("--columns lists a column twice")
        return chosen

    def label_column(self, names: Sequence[str | None]) -> int | None:
        """The position of the one that `--groups` names, or else numbers from 1, if it is there."""
        for choices in (names, [str(i + 1) for i in range(len(names))]):
            if self.groups is not None and choices.count(self.groups) == 1:
                return choices.index(self.groups)
        return None

    def refuse_key(self) -> None:
        if self.key is not None:
            raise ValueError(
                "--key chooses among arrays or columns of vectors, and this file has none"
            )


def listed(items: Sequence[str], most: int = 20) -> str:
    """Items for a message, which stays one readable line however many there are."""
    return some(items, most)
