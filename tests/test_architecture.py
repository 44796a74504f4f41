"""Imports point one way."""

import ast
import graphlib
import importlib.util
import re

import torchsphere as ts
from torchsphere._core.inference.options import DEFAULTS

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


def test_there_is_no_cycle_and_the_core_stands_alone():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    core = {name for name in graph if name.startswith("torchsphere._core.")}
    used = set().union(*(graph[name] for name in core))
    assert used
    assert used <= core


def test_the_packages_of_the_core_import_downward():
    order = ["old_names", "base", "data", "kernel", "gradient", "inference", "diagnosis"]
    core = {k: v for k, v in imports().items() if re.match(r"torchsphere\._core\.[^_]", k)}
    height = {name: order.index(name.split(".")[2]) for name in core}
    assert set(height.values()) == set(range(len(order)))
    assert not [
        (name, other) for name in core for other in core[name] if height[other] > height[name]
    ]


def test_public_signatures_have_the_defaults_of_the_options():
    assert DEFAULTS.items() <= ts.symmetry_test.__kwdefaults__.items()
    for call in (ts.gaussian_test, ts.metrics.StreamingSymmetryTest.__init__):
        assert all(DEFAULTS.get(name, x) == x for name, x in call.__kwdefaults__.items())


def test_the_functions_load_neither_lightning_nor_matplotlib():
    program = (
        "import sys; from torchsphere import *; import torchsphere.plots;"
        "print({'lightning', 'matplotlib', 'torchmetrics'} & set(sys.modules))"
    )
    assert python("-c", program) == "set()\n"
