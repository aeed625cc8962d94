"""The interfaces of a pool and of a shard, and the pool that keeps its shards in this process.

A shard is a plain object that holds some of the scenarios and their state. A pool decides where the shards
live, and calls one method on all of them at a time. Deadlines are times on the clock `time.monotonic`.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Protocol

TOKEN_ADVICE = "It is read from RAY_AUTH_TOKEN, the file that RAY_AUTH_TOKEN_PATH names, or ~/.ray/auth_token"
Task = Callable[[float], Any]  # an independent job, whose argument is the number of seconds left


class PoolError(RuntimeError):
    """Workers could not be started, or were lost too often."""


class ClusterError(PoolError):
    """The cluster cannot be reached or used, so nothing ran."""


class Shard(Protocol):
    """An object that holds some of the scenarios, and that a pool can split and send to workers."""

    # Whether its state is only a cache. If not, a lost shard is rebuilt by repeating its calls.
    disposable: ClassVar[bool]

    def split(self, parts: int) -> Sequence["Shard"]:
        """Return at most `parts` shards that divide this one's state, and together answer as it would."""


class Pool(Protocol):
    """A place where shards live and tasks run."""

    def share(self, objects: Sequence[object]) -> None:
        """Send objects to each worker once, so that shards and tasks can refer to them without copies."""

    def load(self, whole: Shard) -> None:
        """Replace the pool's shards by the parts of `whole`."""

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, between_iterations: bool = True
    ) -> list[Any]:
        """Call the named method on every shard, and return the replies in shard order.

        Given a deadline, the method takes the seconds left as its last argument. Shards may be split and
        moved before the call only if it is made `between_iterations`.
        """

    def run_tasks(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Any]]:
        """Run the tasks, and yield the index and the result of each as it ends.

        If a task fails on a worker, its result is the exception.
        """

    def close(self) -> None:
        """Release the shards and the workers."""


class LocalPool:
    """A `Pool` that keeps one undivided shard in this process, and runs tasks one after another."""

    def __init__(self) -> None:
        self._shard: Shard | None = None

    def share(self, objects: Sequence[object]) -> None:
        pass

    def load(self, whole: Shard) -> None:
        self._shard = whole

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, between_iterations: bool = True
    ) -> list[Any]:
        if deadline is not None:
            arguments = (*arguments, seconds_until(deadline))
        return [getattr(self._shard, method)(*arguments)]

    def run_tasks(self, tasks: Sequence[Task], deadline: float = math.inf) -> Iterator[tuple[int, Any]]:
        return ((index, task(seconds_until(deadline))) for index, task in enumerate(tasks))

    def close(self) -> None:
        self._shard = None


def seconds_until(deadline: float) -> float:
    """Return the seconds that are left before a deadline, or zero if it has passed."""
    return max(deadline - time.monotonic(), 0.0)
