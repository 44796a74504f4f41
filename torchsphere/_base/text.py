"""Names and lists, made fit to show in a message."""

import re
from collections.abc import Sequence

# Control characters, marks that reverse the text, and the bytes that a file system left undecoded:
_HARMFUL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """The name, with an escape such as `\\x1b` for whatever a terminal or XML would act on."""
    return _HARMFUL.sub(lambda found: ascii(found[0])[1:-1], str(name))


def some(items: Sequence[object], most: int = 5, form: str = "{}") -> str:
    """The first few, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(form.format, items[:most])) + more
