"""The pool's interface, and the pool that keeps its shards in this process."""

from collections.abc import Sequence
from typing import Any, Protocol


class PoolError(RuntimeError):
    """Workers could not be started, or were lost."""


class Pool(Protocol):
    @property
    def size(self) -> int:
        """How many shards the pool can hold."""

    def share(self, objects: Sequence[object]) -> None:
        """Ship these now, so that the shards loaded later can refer to them without carrying them."""

    def load(self, shards: Sequence[object]) -> None:
        """Replace the pool's shards."""

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Each shard's reply, in shard order."""

    def close(self) -> None: ...


class LocalPool:
    size = 1

    def __init__(self) -> None:
        self._shards: Sequence[object] = ()

    def share(self, objects: Sequence[object]) -> None:
        pass

    def load(self, shards: Sequence[object]) -> None:
        self._shards = shards

    def call(self, method: str, *arguments: Any) -> list[Any]:
        return [getattr(shard, method)(*arguments) for shard in self._shards]

    def close(self) -> None:
        self._shards = ()
