"""Chooses where a run's shards live: in this process, on the caller's Ray, or on a Ray behind a relay."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import LocalPool, Pool
from scenarist.workers.pool.remote import RemotePool

# None outside `shared_pool`. Within it, a list that is empty or holds the pool that the runs share.
_shared_pools: ContextVar[list[RemotePool] | None] = ContextVar("shared_pools", default=None)


@contextmanager
def shared_pool() -> Iterator[None]:
    """Let all the runs within this context share the first remote pool that any of them opens."""
    if _shared_pools.get() is not None:  # an outer context already does
        yield
        return
    pools: list[RemotePool] = []
    token = _shared_pools.set(pools)
    try:
        yield
    finally:
        _shared_pools.reset(token)
        for pool in pools:
            pool.keep_open = False
            pool.close()


def open_pool(workers: int | None, address: str | None, max_workers: int, deadline: float) -> Pool:
    """Return the pool that the options `workers` and `address` ask for, of at most `max_workers`.

    Raises TimeoutError if the deadline passes while the pool starts.
    """
    if workers == 0:
        return LocalPool()
    shared_pools = _shared_pools.get()
    if shared_pools:
        return shared_pools[0]
    if workers is None and address is None and not _caller_runs_ray():
        return LocalPool()
    pool = _open_remote_pool(workers, address, max_workers, deadline)
    if shared_pools is not None:
        pool.keep_open = True
        shared_pools.append(pool)
    return pool


def _caller_runs_ray() -> bool:
    """Return whether this process is connected to Ray, without importing Ray to find out."""
    ray = sys.modules.get("ray")
    return ray is not None and bool(ray.is_initialized())


@timed("starting and stopping Ray")
def _open_remote_pool(
    workers: int | None, address: str | None, max_workers: int, deadline: float
) -> RemotePool:
    """Return a pool on the caller's Ray if there is one and no address, and otherwise one behind a relay."""
    if address is None and _caller_runs_ray():
        from scenarist.workers.pool.actors import RayActors

        return RemotePool(RayActors(workers, max_workers, deadline))
    from scenarist.workers.pool.relay import Relay

    return RemotePool(Relay(workers, address, max_workers, deadline))
