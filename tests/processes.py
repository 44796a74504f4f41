"""Start programs as a user would, with all communication on the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def python(*arguments, cwd=ROOT):
    """Run Python to its end, and return what it printed."""
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "MASTER_ADDR": "127.0.0.1",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(ROOT),
    }
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(ranks, module, *arguments):
    address = [
        "--master-addr",
        "127.0.0.1",
        "--local-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    return python(
        "-m", "torch.distributed.run", "--nproc-per-node", ranks, *address, "-m", module, *arguments
    )
