"""Running the command line, and watching processes."""

import subprocess
import sys
import time
from contextlib import suppress

import psutil

from support.paths import MICROGRID

COMMAND = [sys.executable, "-P", "-m", "scenarist"]


def run_cli(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300)


# Takes many rounds, each long enough for a signal to land in.
SLOW = [
    MICROGRID,
    "--method",
    "lshaped",
    "--samples",
    "300000",
    "--cuts",
    "single",
    "--tol",
    "1e-12",
    "--json",
]


def alive(processes, seconds=20):
    """Those still running after a wait."""
    deadline = time.monotonic() + seconds
    while True:
        running = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                running += [process] if process.status() != psutil.STATUS_ZOMBIE else []
        if not running or time.monotonic() > deadline:
            return running
        time.sleep(0.2)
