"""A pool that, left to choose, moves from this process to Ray if a run is long."""

import os
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import LocalPool, Pool, PoolError, Shard, Task, seconds_until
from scenarist.workers.pool.opening import open_pool

SECONDS_WORTH_RAY = 30.0  # a few times what Ray and its workers' imports take to start


class ElasticPool:
    def __init__(self, workers: int | None, address: str | None, most: int, deadline: float) -> None:
        self._deadline, self._most = deadline, most
        self._pool: Pool = open_pool(workers, address, most, deadline)
        self._may_grow = workers is None and isinstance(self._pool, LocalPool) and _cores() > 1
        self._whole: Shard | None = None
        self._shared: Sequence[object] = ()
        self.busy = 0.0  # seconds spent waiting for shards

    def share(self, objects: Sequence[object]) -> None:
        self._shared = objects
        self._pool.share(objects)

    @timed("scenarios")
    def load(self, whole: Shard) -> None:
        self._whole = whole
        self._pool.load(whole)

    def expect(self, seconds: float) -> None:
        """Told of this much more work, move to Ray if that will pay."""
        if not self._may_grow or min(seconds, self._deadline - time.monotonic()) < SECONDS_WORTH_RAY:
            return
        self._may_grow = False
        try:
            self._pool = open_pool(_cores(), None, self._most, self._deadline)
        except (PoolError, OSError) as error:
            warnings.warn(f"the run stays in this process, since Ray did not start: {error}", stacklevel=1)
            return
        self.share(self._shared)
        if self._whole:
            self.load(self._whole)

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, rested: bool = True
    ) -> list[Any]:
        if rested:
            self.expect(self.busy)  # a run that has taken this long is likely to take as long again
        started = time.monotonic()
        with timed("scenarios"):
            replies = self._pool.call(method, *arguments, deadline=deadline, rested=rested)
        self.busy += time.monotonic() - started
        return replies

    def each(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Any]]:
        done, before = 0, self.busy
        while self._may_grow and done < len(tasks):
            with timed("local solves"):
                started, result = time.monotonic(), tasks[done](seconds_until(deadline))
            self.busy += time.monotonic() - started
            yield done, result
            done += 1
            spent = self.busy - before  # the first few include imports, so they are not extrapolated far
            self.expect(spent * min((len(tasks) - done) / done, 4))
        results = self._pool.each(tasks[done:], deadline)
        while True:
            with timed("local solves"):  # not around the yield, or the caller's time would count
                if (ended := next(results, None)) is None:
                    return
            yield done + ended[0], ended[1]

    def close(self) -> None:
        self._pool.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
