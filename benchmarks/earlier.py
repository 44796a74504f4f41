"""An earlier commit's package, beside the checkout's in one process."""

import contextlib
import functools
import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torchsphere as ts


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "torchsphere"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


@functools.cache
def load(folder: Path | None) -> ModuleType:
    """The package in a folder, under another name, or for `None` the installed one."""
    if folder is None:
        return ts
    spec = importlib.util.spec_from_file_location("earlier", folder / "torchsphere/__init__.py")
    assert spec is not None
    assert spec.loader is not None
    sys.modules["earlier"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["earlier"])
    return sys.modules["earlier"]
