"""Import one file of a rival's package without the package's other dependencies."""

import importlib
import importlib.util
import sys
import types
from pathlib import Path


def single_module(name: str, requirement: str, *siblings: str) -> types.ModuleType:
    """Import `name` while empty packages stand in for its parents, and for `siblings`.

    The initialisers of lightly need torchvision, and those of QuadratiK an older NumPy. The files
    that are measured here need neither.
    """
    parts = name.split(".")
    if parts[0] not in sys.modules:
        spec = importlib.util.find_spec(parts[0])
        if spec is None or spec.origin is None:
            raise SystemExit(f"this benchmark needs: pip install --no-deps {requirement}")
        for package in (*(".".join(parts[:i]) for i in range(1, len(parts))), *siblings):
            sys.modules[package] = types.ModuleType(package)
            folder = Path(spec.origin).parents[1].joinpath(*package.split("."))
            sys.modules[package].__path__ = [str(folder)]
    return importlib.import_module(name)
