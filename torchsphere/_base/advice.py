"""Messages that carry their advice twice: as Python, and as flags for the command line."""

from collections.abc import Iterable
from typing import NamedTuple, Self


class Argument(NamedTuple):
    """An option and its value."""

    name: str
    value: object

    def __str__(self) -> str:
        return f"{self.name}={self.value!r}"

    @property
    def flags(self) -> str:
        flag = "--" + self.name.removeprefix("n_").replace("_", "-")
        return flag if self.value is True else f"{flag} {self.value}"


class Code(NamedTuple):
    """Python to run, and the flags that do the same."""

    python: str
    flags: str

    def __str__(self) -> str:
        return self.python


MEDIAN, DIFFERENCES = Argument("center", "median"), Argument("center", "differences")
ANY_SHAPE, ROTATION = Argument("symmetry", "elliptical"), Argument("method", "rotation")


class Advice(str):
    """`template.format(*parts)`. Users must only ever be handed its `str`, which is plain."""

    flags: str

    def __new__(cls, template: str, *parts: object) -> Self:
        advice = super().__new__(cls, template.format(*map(str, parts)))
        advice.flags = template.format(*map(as_flags, parts))
        return advice

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    @classmethod
    def joined(cls, separator: str, parts: Iterable[object]) -> Self:
        parts = [*parts]
        return cls(separator.join(["{}"] * len(parts)), *parts)


def as_flags(message: object) -> str:
    """A message, warning or error for the command line. `center='median'` is `--center median`."""
    if isinstance(message, Exception) and message.args and isinstance(message.args[0], Advice):
        message = message.args[0]
    return message.flags if isinstance(message, Advice | Argument | Code) else str(message)


IN_BLOCKS = Advice("pass {}", Argument("block_size", 512))
