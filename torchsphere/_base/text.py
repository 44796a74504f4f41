"""Names from outside, such as those of files, made fit to show."""

import re

# Control characters, marks that reverse the text, and the bytes that a file system left undecoded:
_HARMFUL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """The name, with an escape such as `\\x1b` for whatever a terminal or XML would act on."""
    return _HARMFUL.sub(lambda found: ascii(found[0])[1:-1], str(name))
