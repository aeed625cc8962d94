"""Running the command line, and watching processes."""

import io
import logging
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from unittest import mock

import psutil

from scenarist.cli import main

from support.paths import MICROGRID

COMMAND = [sys.executable, "-P", "-m", "scenarist"]
# Takes many rounds, each long enough for a signal to land in.
SLOW = [
    MICROGRID,
    "--method",
    "lshaped",
    "--samples",
    "300000",
    "--cvar-weight",
    "0.5",
    "--cuts",
    "single",
    "--tol",
    "1e-12",
    "--json",
]


def run_cli(*arguments):
    """Run a command in this process, and return what `subprocess.run` would."""
    command = ["scenarist", *map(str, arguments)]
    output, errors = io.StringIO(), io.StringIO()
    logger = logging.getLogger("scenarist")
    handler = logging.StreamHandler(errors)  # pytest's own handlers hide the one that Python falls back on
    logger.addHandler(handler)
    code = 0
    try:
        with mock.patch.object(sys, "argv", command), redirect_stdout(output), redirect_stderr(errors):
            main()
    except SystemExit as ending:
        code = ending.code or 0
    finally:
        logger.removeHandler(handler)
    return subprocess.CompletedProcess(command, code, output.getvalue(), errors.getvalue())


def run_cli_process(*arguments):
    """Run a command in a process of its own, which costs over a second."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300)


def alive(processes, seconds=20):
    """Return those of the processes that are still running after a wait."""
    deadline = time.monotonic() + seconds
    while True:
        running = []
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                if process.status() != psutil.STATUS_ZOMBIE:
                    running.append(process)
        if not running or time.monotonic() > deadline:
            return running
        time.sleep(0.2)
