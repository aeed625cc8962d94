"""Opening a pool and calling its shards within the limits of a run."""

from collections.abc import Callable
from typing import Any

from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.elastic import ElasticPool


def pool_for_run(progress: Progress, max_workers: int, compile_kernels: Callable[[], object]) -> ElasticPool:
    """Return the pool that the run's options ask for, or raise `Stop` if the time ends while it starts."""
    options = progress.options
    progress.stop_at_deadline()
    if options.address is None:  # local workers then find the kernels in the cache
        with timed("loading kernels"):
            compile_kernels()
    try:
        return ElasticPool(options.workers, options.address, max_workers, progress.deadline)
    except TimeoutError:
        raise Stop("time_limit") from None


def gather(pool: ElasticPool, progress: Progress, method: str, *arguments: Any) -> list[Any]:
    """Call a method of every shard, and join the lists that they return.

    The method takes the seconds left as its last argument, and returns None if they run out.
    """
    progress.stop_at_deadline()
    replies = pool.call(method, *arguments, deadline=progress.deadline)
    if any(reply is None for reply in replies):
        raise Stop("time_limit")
    return [item for reply in replies for item in reply]
