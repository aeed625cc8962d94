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
from concurrent.futures import Future, ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError, seconds_until
from scenarist.workers.pool.remote import ExchangeResult

SECONDS_TO_REACH = 10.0  # for a cluster's port to accept a connection
SECONDS_TO_JOIN = 45.0  # for the driver to join a cluster
SECONDS_TO_LAUNCH = 180.0  # for the driver to start a private Ray
SECONDS_TO_STOP = 20.0  # for the driver to stop Ray, before both are killed
LONGEST_TEMPORARY_PATH = 24  # Ray puts sockets some 80 characters below it, and their paths end at 107
QUOTED_LOG_LENGTH = 2000  # characters from the end of the driver's log, in an error message


class Relay:
    """A `Transport` that reaches its workers through a child process, which runs the module `driver`."""

    def __init__(self, workers: int | None, address: str | None, max_workers: int, deadline: float) -> None:
        """Join the cluster at `address`, or start a private Ray if that is None, and wait for the workers."""
        self._ray_name = f"Ray at {address}" if address else "Ray"
        if address:
            _check_reachable(address)
        is_short_enough = len(tempfile.gettempdir()) <= LONGEST_TEMPORARY_PATH
        self._folder = Path(tempfile.mkdtemp(prefix="scn", dir=None if is_short_enough else "/tmp"))
        self._socket, driver_socket = socket.socketpair()
        with driver_socket:
            self._process = _start_driver(driver_socket, address, self._folder)
        self._connection = Connection(os.dup(self._socket.fileno()))
        self._io_thread = ThreadPoolExecutor(1)  # so that Ctrl-C cannot cut a message in two
        try:
            settings = (workers, address, max_workers, str(self._folder))
            self._wait_for_ray(settings, SECONDS_TO_JOIN if address else SECONDS_TO_LAUNCH, deadline)
            self.worker_ids = self._wait_for_workers(deadline)
        except BaseException:
            self.close()
            raise

    def exchange(self, messages: dict[int, bytes], wait_for_all: bool) -> ExchangeResult:
        """Deliver each worker's message and wait for replies, as `Transport.exchange` describes."""
        answer = self._io_thread.submit(self._ask_driver, (messages, wait_for_all))
        return ExchangeResult(*answer.result())

    def _wait_for_ray(self, settings: tuple[object, ...], timeout: float, deadline: float) -> None:
        """Send the driver its settings, and wait until it has started or joined Ray."""
        connected = self._io_thread.submit(self._ask_driver, settings)
        done, _ = wait([connected], min(seconds_until(deadline), timeout))
        if not done and seconds_until(deadline) > 0:
            raise ClusterError(f"{self._ray_name} did not answer within {timeout:.0f} s")
        connected.result(0)  # raises the driver's error, or TimeoutError if the deadline has passed

    def _wait_for_workers(self, deadline: float) -> list[int]:
        """Return the workers' ids once they have started. The driver gives up if that takes too long."""
        started: Future[list[int]] = self._io_thread.submit(self._ask_driver, None)
        return started.result(None if deadline == math.inf else seconds_until(deadline))

    def _ask_driver(self, request: Any) -> Any:
        """Send the request unless it is None, and return the driver's next answer, or raise its error."""
        try:
            if request is not None:
                self._connection.send(request)
            answer = self._connection.recv()
        except (EOFError, OSError, pickle.UnpicklingError):
            log = (self._folder / "driver.log").read_text(errors="replace")
            message = f"{self._ray_name} stopped unexpectedly. {log[-QUOTED_LOG_LENGTH:]}"
            raise PoolError(message.strip()) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """Close the connection, at which the driver stops Ray, and kill whatever is left after a wait.

        The connection also closes if this process is killed, so Ray does not outlive it.
        """
        try:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._io_thread.shutdown()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(SECONDS_TO_STOP)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._connection.close()
            self._socket.close()
            shutil.rmtree(self._folder, ignore_errors=True)


def _start_driver(driver_socket: socket.socket, address: str | None, folder: Path) -> subprocess.Popen[bytes]:
    """Start the child process, with this process's import path, its end of the socket, and a log file."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
    environment["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"  # or, under `uv run`, Ray uploads the current folder
    with (folder / "driver.log").open("wb") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "scenarist.workers.pool.driver", str(driver_socket.fileno())],
            env=environment if address else loopback_only_environment(environment, folder),
            pass_fds=[driver_socket.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,  # Ctrl-C is for the master, which then stops Ray in order
        )


def _check_reachable(address: str) -> None:
    """Raise an error if an address is malformed or takes no connection. Ray would retry for minutes."""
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


def loopback_only_environment(environment: dict[str, str], home: Path) -> dict[str, str]:
    """Return the environment for a private Ray that listens on loopback and contacts nothing outside.

    `home` becomes its home folder, and gets a file. These settings depend on Ray's internals, so they must be
    checked again for each new version of Ray.
    """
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
