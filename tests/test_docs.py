"""The manual's snippets run and print what it shows. `make docs` checks its links and names."""

import dataclasses
import doctest
import inspect
import re

import pytest
import torch

import torchsphere as ts

from . import manual
from .processes import ROOT

PUBLIC = {
    name: getattr(module, name)
    for module in (ts, ts.callbacks, ts.metrics, ts.plots)
    for name in module.__all__
}


@pytest.mark.slow
@pytest.mark.parametrize("page", manual.pages(models=False), ids=lambda page: page.name)
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.check(page, models=False)


def test_the_readme_s_links_lead_somewhere():
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_are_whole_and_types_are_readable(name):
    item, doc = PUBLIC[name], PUBLIC[name].__doc__
    if dataclasses.is_dataclass(item):
        names = [field.name for field in dataclasses.fields(item) if field.name[0] != "_"]
    else:
        signature = inspect.Signature() if item is ts.SymmetryWarning else inspect.signature(item)
        names = [*signature.parameters]
        assert "Any" not in str(signature)
        assert "Raises:" in doc or not names
        assert "Returns:" in doc or inspect.isclass(item)
    assert [name for name in names if not re.search(rf"\b{name}[,:]", doc)] == []


def test_a_wrong_number_or_word_in_an_output_is_noticed():
    shown = "zeta 1.50e-03 in 1,000 rows: p = .012<"
    assert manual.agrees(shown, "zeta 1.53e-03 in 1,000 rows: p = .013<")
    assert not manual.agrees(shown, shown.replace("<", ">"))
    assert not manual.agrees(shown, shown.replace("<", ""))
    for right, wrong in (("e-03", "e-02"), ("1,000", "2,000"), (".012", ".120"), ("rows", "sets")):
        assert not manual.agrees(shown, shown.replace(right, wrong))


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name):
    scope = {"torch": torch, "ts": ts}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
