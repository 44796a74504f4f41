"""Imports point one way."""

import ast
import graphlib
import importlib.util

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


def test_the_functions_load_neither_lightning_nor_matplotlib():
    program = (
        "import sys; from torchsphere import *; import torchsphere.plots;"
        "print({'lightning', 'matplotlib', 'torchmetrics'} & set(sys.modules))"
    )
    assert python("-c", program) == "set()\n"
