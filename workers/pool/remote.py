"""The pool whose shards live in other processes. It speaks to them in pickled messages."""

import pickle
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import cloudpickle

from scenarist.workers.pool.base import LocalPool, Pool, PoolError
from scenarist.workers.pool.shipping import Packer, unpack

SHARE, LOAD = range(2)  # in the place of a method's name


class Transport(Protocol):
    @property
    def size(self) -> int: ...

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        """Deliver message i to host i, and wait for all their answers."""

    def close(self) -> None: ...


class ShardHost:
    """The worker's end: holds one shard and runs its methods."""

    def __init__(self) -> None:
        self._shard: object = None
        self._shared: Sequence[object] = ()

    def handle(self, message: bytes) -> bytes:
        try:
            method, payload = unpack(message, self._shared)
            if method == SHARE:
                self._shared, payload = payload, None
            elif method == LOAD:
                self._shard, payload = payload, None
            else:
                payload = getattr(self._shard, method)(*payload)
            return pickle.dumps((True, payload), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            error.add_note("On a worker:\n" + traceback.format_exc())
            return bytes(cloudpickle.dumps((False, error)))


class RemotePool:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._loaded = transport, 0
        self._packer = Packer()
        self.kept = False  # for further runs

    @property
    def size(self) -> int:
        return self._transport.size

    def share(self, objects: Sequence[object]) -> None:
        self._packer.shared = ()
        self._exchange([self._pack(SHARE, objects)] * self.size)
        self._packer.shared = objects

    def load(self, shards: Sequence[object]) -> None:
        self._exchange([self._pack(LOAD, shard) for shard in shards])
        self._loaded = len(shards)

    def call(self, method: str, *arguments: Any) -> list[Any]:
        return self._exchange([pickle.dumps((method, arguments), pickle.HIGHEST_PROTOCOL)] * self._loaded)

    def close(self) -> None:
        if not self.kept:
            self._transport.close()

    def _pack(self, order: int, item: object) -> bytes:
        try:
            return self._packer.pack((order, item))
        except (pickle.PicklingError, TypeError) as error:
            raise PoolError(
                f"a law or sampler cannot be sent to workers: {error}; workers=0 sends nothing"
            ) from None

    def _exchange(self, messages: list[bytes]) -> list[Any]:
        answers = [pickle.loads(answer) for answer in self._transport.exchange(messages)]
        for succeeded, payload in answers:
            if not succeeded:
                raise payload
        return [payload for _, payload in answers]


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
    if running and address is None:
        from scenarist.workers.pool.actors import RayActors

        pool = RemotePool(RayActors(workers, most, deadline))
    else:
        from scenarist.workers.pool.relay import Relay

        pool = RemotePool(Relay(workers, address, most, deadline))
    if kept is not None:
        pool.kept = True
        kept.append(pool)
    return pool
