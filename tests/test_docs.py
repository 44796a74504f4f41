"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import dataclasses
import doctest
import inspect
import re
import sys

import pytest

import torchsphere as ts
from torchsphere._cli.main import main

from .processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    name: getattr(module, name)
    for module in (ts, ts.callbacks, ts.metrics, ts.plots)
    for name in module.__all__
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_docstring_examples(name):
    scope = vars(sys.modules[PUBLIC[name].__module__]) | {"torch": sys.modules["torch"]}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_names_every_argument_field_and_flag(capsys):
    words = set(re.findall(r"[\w-]+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    for name, item in PUBLIC.items():
        if dataclasses.is_dataclass(item) or not name.endswith("Warning"):
            expected = {name, *(p for p in inspect.signature(item).parameters if p[0] != "_")}
            assert expected <= words
    with pytest.raises(SystemExit):
        main(["test", "--help"])
    assert set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out)) <= words
