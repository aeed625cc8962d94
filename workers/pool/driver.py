"""The child process behind a `Relay`. It starts or joins Ray, and passes messages to the actors.

It first receives its settings. It sends None once Ray is up, and the workers' ids once they have started.
From then on it answers each request with an `ExchangeResult`. An exception may take the place of any answer.
"""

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
    """Answer the master until it closes the connection. Then stop Ray, and end this process and Ray's."""
    workers, address, max_workers, folder = connection.recv()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive_requests, args=(connection, requests), daemon=True).start()
    actors = None
    try:
        connect(address, min(workers or max_workers, max_workers), folder)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the master may need the workers for a last checkpoint
        connection.send(None)
        actors = RayActors(workers, max_workers, math.inf)
        connection.send(actors.worker_ids)
        while True:
            messages, wait_for_all = requests.get()
            connection.send(actors.exchange(messages, wait_for_all))
    except Exception as error:
        with contextlib.suppress(OSError):
            connection.send(_error_for_user(error, address, workers_started=actors is not None))
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ray.shutdown()
        shutil.rmtree(folder, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)  # the relay gave this process a new group, which Ray's processes share


def _error_for_user(error: Exception, address: str | None, workers_started: bool) -> Exception:
    """Return an exception as one of Scenarist's errors, with a message that says which Ray failed."""
    if isinstance(error, PoolError | InputError):
        return error
    ray_name = f"Ray at {address}" if address else "Ray"
    if isinstance(error, ray.exceptions.AuthenticationError):
        return ClusterError(f"{ray_name} needs its own token. {TOKEN_ADVICE}")
    if workers_started:
        return PoolError(f"{ray_name} failed: {error}")
    return ClusterError(f"{ray_name} cannot be used: {error}")


def connect(address: str | None, cpus: int, folder: str) -> None:
    """Join the cluster at `address`. With no address, start a private Ray with its files in `folder`.

    The private Ray stays on loopback only in the environment that `relay.loopback_only_environment` gives.
    """
    if address:
        ray.init(address=address, log_to_driver=False)
    else:
        ray.init(
            address="local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            num_cpus=cpus,
            num_gpus=0,
            resources={"TPU": 0},  # or Ray might ask a cloud metadata host about TPUs
            log_to_driver=False,
            _temp_dir=folder,
        )


def _receive_requests(connection: Connection, requests: "queue.SimpleQueue[Any]") -> None:
    """Queue the master's requests. When it goes away, interrupt whatever the main thread is waiting for."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            requests.put(connection.recv())
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
    serve(Connection(int(sys.argv[1])))
