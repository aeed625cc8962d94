"""The pool's interface, and the pool that keeps its shards in this process."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Protocol

TOKEN_ADVICE = "It is read from RAY_AUTH_TOKEN, the file that RAY_AUTH_TOKEN_PATH names, or ~/.ray/auth_token"
Task = Callable[[float], Any]  # of the seconds left


class PoolError(RuntimeError):
    """Workers could not be started, or were lost too often."""


class ClusterError(PoolError):
    """The cluster cannot be reached or used, so nothing ran."""


class Shard(Protocol):
    # Whether its state is only a cache. If not, a lost shard is rebuilt by repeating its calls.
    disposable: ClassVar[bool]

    def split(self, parts: int) -> Sequence["Shard"]:
        """At most `parts` shards that together answer as this one would. They take its state along."""


class Pool(Protocol):
    def share(self, objects: Sequence[object]) -> None:
        """These are shipped once, so that shards and tasks can refer to them without carrying them."""

    def load(self, whole: Shard) -> None:
        """Replace the pool's shards by the parts of this one."""

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, rested: bool = True
    ) -> list[Any]:
        """Each shard's reply, in shard order.

        Given a deadline, the method takes the seconds left as its last argument. Shards may be split and
        moved before the call if they are `rested`.
        """

    def each(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Any]]:
        """Each task's number and result, as they end. What goes wrong on a worker comes as a result."""

    def close(self) -> None: ...


class LocalPool:
    def __init__(self) -> None:
        self._whole: Shard | None = None

    def share(self, objects: Sequence[object]) -> None:
        pass

    def load(self, whole: Shard) -> None:
        self._whole = whole

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, rested: bool = True
    ) -> list[Any]:
        seconds = () if deadline is None else (seconds_until(deadline),)
        return [getattr(self._whole, method)(*arguments, *seconds)]

    def each(self, tasks: Sequence[Task], deadline: float = math.inf) -> Iterator[tuple[int, Any]]:
        return ((number, task(seconds_until(deadline))) for number, task in enumerate(tasks))

    def close(self) -> None:
        self._whole = None


def seconds_until(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.0)
