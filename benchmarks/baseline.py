"""The first release, loaded beside today's code so that both can be timed in one run."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

COMMIT = "81dd6a0"


@functools.cache
def first_release() -> Any:
    """The package at `COMMIT`, under another name. This needs a git checkout."""
    command = ["git", "archive", "--prefix=torchsphere_first/", f"{COMMIT}:torchsphere"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
    folder = tempfile.mkdtemp()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    sys.path.append(folder)
    return importlib.import_module("torchsphere_first")
