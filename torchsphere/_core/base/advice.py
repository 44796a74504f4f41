"""Messages that carry their advice as data, so that the command line can give it as flags."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self


class Argument(NamedTuple):
    """An option and its value."""

    name: str
    value: object

    def __str__(self) -> str:
        return f"{self.name}={self.value!r}"


class Code(NamedTuple):
    """Python to run, and the flag that does the same."""

    python: str
    flag: str

    def __str__(self) -> str:
        return self.python


MEDIAN, DIFFERENCES = Argument("center", "median"), Argument("center", "differences")
ANY_SHAPE, ROTATION = Argument("symmetry", "elliptical"), Argument("method", "rotation")


class Advice(str):
    """`template.format(*parts)`, which remembers its parts. Those may be other advice."""

    _template: str
    _parts: tuple[object, ...]

    def __new__(cls, template: str, *parts: object) -> Self:
        advice = super().__new__(cls, template.format(*map(str, parts)))
        advice._template, advice._parts = template, parts
        return advice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return "{}", "".join(self)

    @classmethod
    def joined(cls, separator: str, parts: Iterable[object]) -> Self:
        parts = [*parts]
        return cls(separator.join(["{}"] * len(parts)), *parts)

    def spelled(self, spell: Callable[[object], str]) -> str:
        """The message with each part as `spell` writes it."""
        return self._template.format(*map(spell, self._parts))
