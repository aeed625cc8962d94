"""Choosing where a run's shards live."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import LocalPool, Pool
from scenarist.workers.pool.remote import RemotePool

_kept: ContextVar[list[RemotePool] | None] = ContextVar("kept", default=None)


@contextmanager
def one_pool() -> Iterator[None]:
    """Runs within this context share the first remote pool that any of them opens."""
    if _kept.get() is not None:
        yield
        return
    pools: list[RemotePool] = []
    token = _kept.set(pools)
    try:
        yield
    finally:
        _kept.reset(token)
        for pool in pools:
            pool.kept = False
            pool.close()


def open_pool(workers: int | None, address: str | None, most: int, deadline: float) -> Pool:
    """A pool of at most `most` workers. Raises TimeoutError if `deadline` passes while it starts."""
    ray, kept = sys.modules.get("ray"), _kept.get()
    running = ray is not None and ray.is_initialized()
    if kept and workers != 0:
        return kept[0]
    if workers == 0 or (workers is None and address is None and not running):
        return LocalPool()
    pool = _on_ray(workers, address, most, deadline, running)
    if kept is not None:
        pool.kept = True
        kept.append(pool)
    return pool


@timed("starting and stopping Ray")
def _on_ray(
    workers: int | None, address: str | None, most: int, deadline: float, running: bool
) -> RemotePool:
    if running and address is None:
        from scenarist.workers.pool.actors import RayActors

        return RemotePool(RayActors(workers, most, deadline))
    from scenarist.workers.pool.relay import Relay

    return RemotePool(Relay(workers, address, most, deadline))
