"""Run every check, and write down how each failed."""

import datetime
import json
import sys
import traceback
import warnings
from pathlib import Path

import torch
import torch.distributed as dist

import torchsphere as ts

from . import callbacks, testing, training

CHECKS = {
    name: check
    for module in (training, testing, callbacks)
    for name, check in vars(module).items()
    if name.startswith("check_")
}


def main():
    warnings.simplefilter("error", ts.SymmetryWarning)
    warnings.filterwarnings("ignore", "SphericalLoss holds all norms equal")
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    failures = {}
    for name, check in CHECKS.items():
        torch.manual_seed(0)
        try:
            check()
            failures[name] = None
        except BaseException:
            failures[name] = traceback.format_exc()
        Path(sys.argv[1], f"{dist.get_rank()}.json").write_text(json.dumps(failures))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
