"""Runs the Ray driver in a child process, and relays messages to it.

Ray reads its settings from the environment when it is imported, and then installs signal handlers,
hooks and loggers. In a child, none of that touches the caller, who stays free to use Ray differently.
"""

import contextlib
import math
import os
import pickle
import secrets
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from scenarist.workers.pool.base import PoolError

SECONDS_TO_CONNECT, SECONDS_TO_STOP = 180.0, 20.0
LONGEST_TEMPORARY_PATH = 24  # Ray puts sockets some 80 characters below it, and their paths end at 107


class Relay:
    def __init__(self, workers: int | None, address: str | None, most: int, deadline: float) -> None:
        short = len(tempfile.gettempdir()) <= LONGEST_TEMPORARY_PATH
        self._folder = Path(tempfile.mkdtemp(prefix="scn", dir=None if short else "/tmp"))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
        environment["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"
        ours, theirs = socket.socketpair()
        with theirs, (self._folder / "driver.log").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "scenarist.workers.pool.driver", str(theirs.fileno())],
                env=environment if address else _loopback_only(environment, self._folder),
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the master, which then stops Ray in order
            )
        self._connection = Connection(ours.detach())
        try:
            seconds = deadline - time.monotonic()
            self.size: int = self._ask(
                (workers, address, most, str(self._folder)), min(seconds, SECONDS_TO_CONNECT)
            )
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError) and seconds > SECONDS_TO_CONNECT:
                raise PoolError(f"Ray did not answer within {SECONDS_TO_CONNECT:.0f} s") from None
            raise

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        return list(self._ask(messages))

    def _ask(self, request: Any, seconds: float = math.inf) -> Any:
        try:
            self._connection.send(request)
            answered = seconds == math.inf or self._connection.poll(max(seconds, 0))
            answer = self._connection.recv() if answered else TimeoutError()
        except (EOFError, OSError, pickle.UnpicklingError):
            ending = (self._folder / "driver.log").read_text(errors="replace")[-2000:]
            raise PoolError(f"Ray stopped unexpectedly. {ending}".strip()) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """The driver stops Ray when the connection closes, as it also does if this process is killed."""
        self._connection.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(SECONDS_TO_STOP)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            shutil.rmtree(self._folder, ignore_errors=True)


def _loopback_only(environment: dict[str, str], home: Path) -> dict[str, str]:
    """The environment of a private Ray that listens on loopback and contacts nothing outside."""
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # without it, a head probes cloud metadata hosts
    dropped = ("RAY_", "GRPC_PROXY", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY")
    kept = {name: value for name, value in environment.items() if not name.upper().startswith(dropped)}
    kept.setdefault("XDG_CACHE_HOME", os.path.expanduser("~/.cache"))  # compiled kernels
    kept.setdefault("PYTHONUSERBASE", site.getuserbase())
    return kept | {
        "HOME": str(home),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or Ray swaps 127.0.0.1 for the routable address
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }
