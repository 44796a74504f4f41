"""What reaches the terminal: the library's advice as flags, and names of files as plain text."""

from .._base.advice import as_flags
from .._base.text import printable


def on_one_line(message: object) -> str:
    return printable(" ".join(filter(None, map(str.strip, as_flags(message).split("\n")))))
