"""The manual's snippets run and print what it shows. `make docs` checks its links and names."""

import doctest
import re
import sys

import pytest

import torchsphere as ts

from . import manual
from .processes import ROOT

PUBLIC = {
    name: getattr(module, name)
    for module in (ts, ts.callbacks, ts.metrics, ts.plots)
    for name in module.__all__
}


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


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_docstring_examples(name):
    scope = vars(sys.modules[PUBLIC[name].__module__]) | {"torch": sys.modules["torch"], "ts": ts}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
