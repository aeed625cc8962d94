"""The master's handle on chunks of scenarios whose iterates are held by a pool of workers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from scenarist.master.checkpoints.state import Checkpointable, Deferred, State
from scenarist.workers.core.chunk_shard import ChunkCall, ChunkShard
from scenarist.workers.pool.elastic import ElasticPool

Reply = TypeVar("Reply")


class PooledChunks(Checkpointable):
    """Applies operations to every chunk of a shard, wherever the pool has put it, and saves their states."""

    def __init__(self, pool: ElasticPool, shard: ChunkShard) -> None:
        self._pool = pool
        self._shard = shard  # with all the scenarios
        self._snapshots = 0  # taken so far
        self._deferred: list[ChunkCall] = []
        self._between_iterations = True
        pool.load(shard)

    def replies(
        self, operation: Callable[..., Reply], *arguments: Any, deadline: float | None = None
    ) -> list[Reply]:
        """Call a function of a chunk on each of them, and return the replies in chunk order.

        At a deadline, TimeoutError is raised with only some chunks done.
        """
        return concatenated(self._call("run", (operation, arguments), deadline=deadline))

    def send_with_next_call(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Put off a function of a chunk that has no reply until the next call, which saves a round trip."""
        self._deferred.append((operation, arguments))

    def end_iteration(self) -> None:
        """Note that the pool may save or move the shards before the next call."""
        self._between_iterations = True

    def state(self) -> State:
        """Have the workers take a snapshot, which is fetched only if a checkpoint comes to be written."""
        self._snapshots += 1
        number = self._snapshots
        self._call("take_snapshot", number)

        def fetch() -> list[Any]:
            return concatenated(self._pool.call("snapshot_states", number, between_iterations=False))

        return super().state() | {"edges": self._shard.edges, "chunks": Deferred(fetch)}

    def restore(self, state: State) -> None:
        """Load the pool with the saved chunks."""
        super().restore(state)
        self._pool.load(replace(self._shard, edges=state["edges"], initial_states=state["chunks"]))

    def _call(self, method: str, *arguments: Any, deadline: float | None = None) -> list[Any]:
        """Call a method of every `ChunkShard`, with the deferred operations as its first argument."""
        deferred = self._deferred
        between_iterations = self._between_iterations
        self._deferred = []
        self._between_iterations = False
        return self._pool.call(
            method, deferred, *arguments, deadline=deadline, between_iterations=between_iterations
        )


def concatenated(lists: list[list[Reply]]) -> list[Reply]:
    """Return the items of several lists as one list."""
    return [item for items in lists for item in items]
