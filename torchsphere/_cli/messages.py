"""What reaches the terminal: the library's advice as flags, and names of files as plain text."""

from .._core.base.advice import Advice, Argument, Code
from .._core.base.text import printable


def as_flags(message: object) -> str:
    """A message, warning, error or result in words. `center='median'` is `--center median`."""
    if isinstance(message, Exception) and len(message.args) == 1:
        message = message.args[0] if isinstance(message.args[0], Advice) else message
    if isinstance(message, Argument):
        flag = "--" + message.name.removeprefix("n_").replace("_", "-")
        return flag if message.value is True else f"{flag} {message.value}"
    if isinstance(message, Code):
        return message.flag
    text = message if isinstance(message, Advice) else str(message)
    return text.spelled(as_flags) if isinstance(text, Advice) else text


def on_one_line(message: object) -> str:
    return printable(" ".join(filter(None, map(str.strip, as_flags(message).split("\n")))))
