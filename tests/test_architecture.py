"""Imports point one way."""

import ast
import graphlib
import importlib.util
import re

import pytest
import torch

import torchsphere as ts
from torchsphere._testing.options import DEFAULTS

from .processes import ROOT, python


def imports():
    """The package's modules, each with the others that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "torchsphere").rglob("*.py")
    }
    graph = {}
    for name, path in paths.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                target = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                graph[name] |= {target, *(f"{target}.{a.name}" for a in node.names)} & paths.keys()
    return graph


LAYERS = [
    *("_compat", "_base", "_data", "_kernels", "_pairs", "_gradient", "_models", "_testing"),
    *("_screening", "_diagnosing", "_measuring", "_training", "metrics", "plots", "callbacks"),
    "_cli",
]


def test_every_package_imports_only_from_those_below_it():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    height = {
        name: i
        for name in graph
        for i, layer in enumerate(LAYERS)
        if f"{name}.".startswith(f"torchsphere.{layer}.")
    }
    outside = {f"torchsphere.{name}" for name in ("__init__", "__main__")}
    assert graph.keys() - height.keys() == outside
    assert set(height.values()) == set(range(len(LAYERS)))
    assert not [(a, b) for a in height for b in graph[a] if height[b] > height[a]]


def test_private_names_of_dependencies_have_one_home():
    private = re.compile(
        r"torch\.(_[A-Za-z]|ops)|\._(forward_\w*hooks|modules|buffers|parameters|compiled_call)\b"
        r"|_is_hf_|_orig_mod|\._(defaults|persistent|update_count)\b"
    )
    files = (ROOT / "torchsphere").rglob("*.py")
    users = {path.parent.name for path in files if private.search(path.read_text("utf-8"))}
    assert users == {"_compat"}


def test_the_package_works_without_pytorch_s_private_names(monkeypatch):
    x = torch.randn(600, 64) + 0.1
    expected = ts.symmetry_test(x, generator=0).zscore
    monkeypatch.setattr("torchsphere._compat.pytorch._private", lambda path: None)
    torch.testing.assert_close(ts.symmetry_test(x, generator=0).zscore, expected, atol=0.01, rtol=0)


def test_public_signatures_have_the_defaults_of_the_options():
    assert DEFAULTS.items() <= ts.symmetry_test.__kwdefaults__.items()
    for call in (ts.gaussian_test, ts.metrics.StreamingSymmetryTest.__init__):
        assert all(DEFAULTS.get(name, x) == x for name, x in call.__kwdefaults__.items())


@pytest.mark.slow
def test_the_functions_load_neither_lightning_nor_matplotlib():
    program = (
        "import sys; from torchsphere import *; import torchsphere.plots;"
        "print({'lightning', 'matplotlib', 'torchmetrics'} & set(sys.modules))"
    )
    assert python("-c", program) == "set()\n"


@pytest.mark.slow
def test_testing_and_measuring_do_not_load_the_compiler():
    calls = ("symmetry_test", "gaussian_test", "zeta", "isotropy", "explain", "local_dimension")
    program = (
        "import sys, torch, torchsphere as ts; x = torch.randn(50, 3); ts.symmetry_screen([x]);"
        f"[getattr(ts, name)(x) for name in {calls}]; print('torch._dynamo' in sys.modules)"
    )
    assert python("-c", program) == "False\n"
