"""Run the manual's Python blocks. As a program, write what they print into its pages."""

import contextlib
import io
import re
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import torch

from .processes import ROOT

BLOCK = re.compile(
    r"(?P<models><!-- models -->\n)?```python\n(?P<code>(?:(?!```).)*)```\n"
    r"(?:\n<!-- output -->\n```text\n(?P<output>(?:(?!```).)*)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?(?:\d+(?:,\d{3})*(?:\.\d+)?|\.\d+)(?:e[-+]\d+)?")
RELATIVE_TOLERANCE, LAST_DIGITS = Decimal("0.05"), 1


def blocks(page, models):
    return [b for b in BLOCK.finditer(page.read_text("utf-8")) if bool(b["models"]) == models]


def pages(models):
    """Those with blocks that need pretrained models, or with blocks that do not."""
    everything = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in everything if blocks(page, models)]


def run(page, models):
    """The blocks with what each printed, and the names that they left."""
    torch.manual_seed(0)
    scope, found = {"__name__": "snippets"}, []
    for block in blocks(page, models):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), scope)
        found.append((block, printed.getvalue()))
    return found, scope


def agrees(shown, printed):
    """Words, < and > are the same, and each number is within a tolerance for other machines."""
    words = [re.findall("[A-Za-z]{2,}|[<>]", text) for text in (shown, printed)]
    numbers = [
        [Decimal(x.replace(",", "")) for x in NUMBER.findall(text)] for text in (shown, printed)
    ]
    if words[0] != words[1] or len(numbers[0]) != len(numbers[1]):
        return False
    return all(
        abs(a - b)
        <= RELATIVE_TOLERANCE * abs(a) + Decimal(LAST_DIGITS).scaleb(a.as_tuple().exponent)
        for a, b in zip(*numbers, strict=True)
    )


def check(page, models):
    found, scope = run(page, models)
    for block, printed in found:
        assert block["output"] is None or agrees(block["output"], printed), printed
    return scope


def main(names):
    for models in (False, True):
        for page in pages(models):
            wanted = not names or page in [Path(name).resolve() for name in names]
            if wanted and any(block["output"] is not None for block in blocks(page, models)):
                with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                    found, text = run(page, models)[0], page.read_text("utf-8")
                for block, printed in reversed(found):
                    if block["output"] is not None:
                        text = text[: block.start("output")] + printed + text[block.end("output") :]
                page.write_text(text, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
