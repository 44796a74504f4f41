import os
from pathlib import Path

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="module")
def _nothing_compiled():
    """The compiler remembers shapes, so a file's tests would depend on the files before it."""
    torch.compiler.reset()


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return torch.device(request.param)


def outside_file(variable, name):
    path = Path(os.environ.get(variable, ""))
    if not path.is_file():
        pytest.skip(f"set {variable} to the path of {name}")
    return path.resolve()


@pytest.fixture
def magic_path():
    return outside_file("TORCHSPHERE_MAGIC", "magic04.data")


@pytest.fixture
def tracks_path():
    return outside_file("TORCHSPHERE_TRACKS", "cell_tracks.csv")
