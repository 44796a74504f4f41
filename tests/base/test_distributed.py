import json

import pytest

from ..on_ranks import CHECKS, SIZE
from ..processes import torchrun


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(SIZE, "tests.on_ranks", folder)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(SIZE)]


@pytest.mark.parametrize("check", CHECKS)
def test_on_every_rank(check, failures):
    for found in failures:
        assert found[check] is None, found[check]
