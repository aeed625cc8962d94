"""The child process behind a Relay: starts or joins Ray, and passes messages to its actors."""

import contextlib
import math
import os
import queue
import shutil
import signal
import sys
import threading
from multiprocessing.connection import Connection
from typing import Any

import ray

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.actors import RayActors
from scenarist.workers.pool.base import TOKEN_ADVICE, ClusterError, PoolError


def serve(connection: Connection) -> None:
    workers, address, most, folder = connection.recv()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(connection, requests), daemon=True).start()
    actors = None
    try:
        _connect(address, min(workers or most, most), folder)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the master may need the workers for a last checkpoint
        connection.send(None)
        actors = RayActors(workers, most, math.inf)
        connection.send(actors.hosts)
        while True:
            connection.send(actors.exchange(*requests.get()))
    except Exception as error:
        with contextlib.suppress(OSError):
            connection.send(_explained(error, address, actors is not None))
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ray.shutdown()
        shutil.rmtree(folder, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)  # the relay gave this process a group of its own, which Ray's share


def _explained(error: Exception, address: str | None, started: bool) -> Exception:
    if isinstance(error, PoolError | InputError):
        return error
    where = f"Ray at {address}" if address else "Ray"
    if isinstance(error, ray.exceptions.AuthenticationError):
        return ClusterError(f"{where} needs its own token. {TOKEN_ADVICE}")
    return (
        PoolError(f"{where} failed: {error}") if started else ClusterError(f"{where} cannot be used: {error}")
    )


def _connect(address: str | None, cpus: int, folder: str) -> None:
    if address:
        ray.init(address=address, log_to_driver=False)
    else:
        ray.init(
            address="local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            num_cpus=cpus,
            num_gpus=0,
            resources={"TPU": 0},
            log_to_driver=False,
            _temp_dir=folder,
        )


def _listen(connection: Connection, requests: "queue.SimpleQueue[Any]") -> None:
    """When the master goes away, interrupt whatever the main thread is waiting for."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            requests.put(connection.recv())
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
    serve(Connection(int(sys.argv[1])))
