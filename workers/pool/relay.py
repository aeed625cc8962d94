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
from concurrent.futures import ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError, seconds_until
from scenarist.workers.pool.remote import News

SECONDS_TO_REACH, SECONDS_TO_JOIN, SECONDS_TO_LAUNCH, SECONDS_TO_STOP = 10.0, 45.0, 180.0, 20.0
LONGEST_TEMPORARY_PATH = 24  # Ray puts sockets some 80 characters below it, and their paths end at 107


class Relay:
    def __init__(self, workers: int | None, address: str | None, most: int, deadline: float) -> None:
        self._name = f"Ray at {address}" if address else "Ray"
        if address:
            _check_reachable(address)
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
        self._socket, self._connection = ours, Connection(os.dup(ours.fileno()))
        self._courier = ThreadPoolExecutor(1)  # so that Ctrl-C cannot cut a message in two
        patience = SECONDS_TO_JOIN if address else SECONDS_TO_LAUNCH
        try:
            joining = self._courier.submit(self._ask, (workers, address, most, str(self._folder)))
            if not wait([joining], min(seconds_until(deadline), patience)).done and seconds_until(deadline):
                raise ClusterError(f"{self._name} did not answer within {patience:.0f} s")
            joining.result(0)
            hiring = self._courier.submit(self._ask, None)  # the driver limits this wait
            self.hosts: list[int] = hiring.result(None if deadline == math.inf else seconds_until(deadline))
        except BaseException:
            self.close()
            raise

    def exchange(self, messages: dict[int, bytes], together: bool) -> News:
        return News(*self._courier.submit(self._ask, (messages, together)).result())

    def _ask(self, request: Any) -> Any:
        try:
            if request is not None:
                self._connection.send(request)
            answer = self._connection.recv()
        except (EOFError, OSError, pickle.UnpicklingError):
            ending = (self._folder / "driver.log").read_text(errors="replace")[-2000:]
            raise PoolError(f"{self._name} stopped unexpectedly. {ending}".strip()) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """The driver stops Ray when the connection closes, as it also does if this process is killed."""
        try:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._courier.shutdown()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(SECONDS_TO_STOP)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._connection.close()
            self._socket.close()
            shutil.rmtree(self._folder, ignore_errors=True)


def _check_reachable(address: str) -> None:
    """Ray itself would retry for minutes."""
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"address: {address} takes jobs; use `scenarist job submit`, or the head's HOST:PORT"
        )
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.port:
            socket.create_connection((parts.hostname, parts.port), SECONDS_TO_REACH).close()
    except ValueError as error:
        raise InputError(f"address: expected HOST:PORT or auto, got {address!r}: {error}") from None
    except OSError as error:
        raise ClusterError(f"Ray at {address} cannot be reached: {error.strerror or error}") from None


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
