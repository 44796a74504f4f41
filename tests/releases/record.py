"""Run the corpus under the torchsphere in one folder, and save what each case did.

python -m tests.releases.record FOLDER OUTCOMES
"""

import contextlib
import dataclasses
import gc
import logging
import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch


def flattened(value, path=""):
    """Every number, string and tensor that a user can reach in a result, by its path."""
    if dataclasses.is_dataclass(value):
        value = {k: v for k, v in vars(value).items() if not k.startswith("_")}
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {path: value.detach() if torch.is_tensor(value) else value}
    return {k: v for key, x in value.items() for k, v in flattened(x, f"{path}.{key}").items()}


def outcome_of(case):
    torch.manual_seed(0)
    values, error, start = {}, None, time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = flattened(case())
        except Exception as raised:
            error = f"{type(raised).__name__}: {raised}"
    seconds = time.process_time() - start
    ours = [w for w in caught if "site-packages" not in w.filename or "Symmetry" in str(w.category)]
    said = [(w.category.__name__, str(w.message)) for w in ours]
    return {"values": values, "error": error, "warnings": said, "seconds": seconds}


def main(folder, target):
    sys.path.insert(0, folder)
    import torchsphere

    from . import calls, commands, extensions, models, trainings

    assert Path(torchsphere.__file__).is_relative_to(folder), torchsphere.__file__
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        families = (calls, trainings, models, commands, extensions)
        cases = {name: case for family in families for name, case in family.cases().items()}
        gc.freeze()  # or a full collection makes some case look slow
        outcomes = {name: outcome_of(case) for name, case in cases.items()}
    Path(target).write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
