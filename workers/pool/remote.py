"""The pool whose shards live in other processes. It speaks to them in pickled messages."""

import io
import pickle
import sys
import traceback
from collections.abc import Sequence
from typing import Any, Protocol

import cloudpickle

from scenarist.workers.pool.base import LocalPool, Pool

SHARE, LOAD = range(2)  # in the place of a method's name


class Transport(Protocol):
    @property
    def size(self) -> int: ...

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        """Deliver message i to host i, and wait for all their answers."""

    def close(self) -> None: ...


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes a shared object as its number."""

    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self._numbers = {id(item): number for number, item in enumerate(shared)}

    def persistent_id(self, item: object) -> int | None:
        return self._numbers.get(id(item))


class _Unpickler(pickle.Unpickler):
    def __init__(self, message: bytes, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(message))
        self._shared = shared

    def persistent_load(self, number: int) -> object:
        return self._shared[number]


class ShardHost:
    """The worker's end: holds one shard and runs its methods."""

    def __init__(self) -> None:
        self._shard: object = None
        self._shared: Sequence[object] = ()

    def handle(self, message: bytes) -> bytes:
        try:
            method, payload = _Unpickler(message, self._shared).load()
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
        self._shared: Sequence[object] = ()

    @property
    def size(self) -> int:
        return self._transport.size

    def share(self, objects: Sequence[object]) -> None:
        self._exchange([cloudpickle.dumps((SHARE, objects))] * self.size)
        self._shared = objects

    def load(self, shards: Sequence[object]) -> None:
        files = [io.BytesIO() for _ in shards]
        for file, shard in zip(files, shards, strict=True):
            _Pickler(file, self._shared).dump((LOAD, shard))
        self._exchange([file.getvalue() for file in files])
        self._loaded = len(shards)

    def call(self, method: str, *arguments: Any) -> list[Any]:
        return self._exchange([pickle.dumps((method, arguments), pickle.HIGHEST_PROTOCOL)] * self._loaded)

    def close(self) -> None:
        self._transport.close()

    def _exchange(self, messages: list[bytes]) -> list[Any]:
        answers = [pickle.loads(answer) for answer in self._transport.exchange(messages)]
        for succeeded, payload in answers:
            if not succeeded:
                raise payload
        return [payload for _, payload in answers]


def open_pool(workers: int | None, address: str | None, most: int, deadline: float) -> Pool:
    """A pool of at most `most` workers. Raises TimeoutError if `deadline` passes while it starts."""
    ray = sys.modules.get("ray")
    running = ray is not None and ray.is_initialized()
    if workers == 0 or (workers is None and address is None and not running):
        return LocalPool()
    if running and address is None:
        from scenarist.workers.pool.actors import RayActors

        return RemotePool(RayActors(workers, most, deadline))
    from scenarist.workers.pool.relay import Relay

    return RemotePool(Relay(workers, address, most, deadline))
