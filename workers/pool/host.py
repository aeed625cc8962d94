"""The worker's end of a remote pool: the messages that it receives and sends, and the shards it holds."""

import math
import pickle
import time
import traceback
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from scenarist.workers.pool.base import PoolError, seconds_until
from scenarist.workers.pool.pickling import Packer, unpack


class Request(NamedTuple):
    """A call of a shard's method."""

    method: str
    arguments: tuple[Any, ...]
    takes_seconds_left: bool  # as a further, last argument

    def packed(self) -> bytes:
        """Return the request as a pickle."""
        return pickle.dumps(self, pickle.HIGHEST_PROTOCOL)


# Split into one part, a shard returns a copy of itself with its present state.
FETCH_SHARD = Request("split", (1,), takes_seconds_left=False)


class RequestBatch(NamedTuple):
    """A message from the master, with all that one worker is to do in one round trip."""

    shared_objects: bytes | None  # None if the worker already has them
    kept_ids: list[int]  # the worker drops all its other shards
    new_shards: bytes | None  # for each, its id, the shard, and the requests that bring it up to date
    called_ids: list[int]  # the shards that are to answer the request
    request: bytes
    seconds_left: float


class WorkerReply(NamedTuple):
    """A worker's message to the master: a result from each shard that was called, or else an error."""

    results: list[Any]
    seconds: list[float]  # that each shard took
    error: Exception | None = None


class ShardHost:
    """Holds one worker's shards, and runs the master's requests on them."""

    def __init__(self) -> None:
        self._shards: dict[int, object] = {}  # by id
        self._shared_objects: Sequence[object] = ()

    def handle(self, message: bytes) -> bytes:
        """Carry out a pickled `RequestBatch`, and return the pickled `WorkerReply`."""
        try:
            batch: RequestBatch = pickle.loads(message)
            deadline = time.monotonic() + batch.seconds_left
            request = pickle.loads(batch.request)
            self._update_shards(batch)
            reply = WorkerReply(results=[], seconds=[])
            for shard_id in batch.called_ids:
                started = time.monotonic()
                reply.results.append(_run(self._shards[shard_id], request, deadline))
                reply.seconds.append(time.monotonic() - started)
            if request.method == FETCH_SHARD.method:  # shards may hold the user's code and shared objects
                return Packer(self._shared_objects).pack(reply)
            return pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            return _error_reply(error)

    def _update_shards(self, batch: RequestBatch) -> None:
        """Drop the shards that are no longer wanted, and bring the new ones up to date."""
        self._shards = {shard_id: self._shards[shard_id] for shard_id in batch.kept_ids}
        if batch.shared_objects:
            self._shared_objects = unpack(batch.shared_objects, ())
        if not batch.new_shards:
            return
        for shard_id, shard, replay_log in unpack(batch.new_shards, self._shared_objects):
            for request in replay_log:
                _run(shard, pickle.loads(request), math.inf)
            self._shards[shard_id] = shard


def _run(shard: object, request: Request, deadline: float) -> Any:
    """Return what the requested method of the shard returns."""
    arguments = request.arguments
    if request.takes_seconds_left:
        arguments = (*arguments, seconds_until(deadline))
    return getattr(shard, request.method)(*arguments)


def _error_reply(error: Exception) -> bytes:
    """Return a pickled reply that carries the exception being handled, with its traceback as a note."""
    trace = "On a worker:\n" + traceback.format_exc()
    error.add_note(trace)
    try:
        message = bytes(cloudpickle.dumps(WorkerReply([], [], error)))
        pickle.loads(message)
    except Exception:  # not every exception survives pickling
        return pickle.dumps(WorkerReply([], [], PoolError(trace)))
    return message
