"""The worker's end of the pool: holds some shards and runs their methods."""

import math
import pickle
import time
import traceback
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from scenarist.workers.pool.base import PoolError, seconds_until
from scenarist.workers.pool.shipping import Packer, unpack


class Request(NamedTuple):
    method: str
    arguments: tuple[Any, ...]
    timed: bool  # whether the method also takes the seconds left

    def packed(self) -> bytes:
        return pickle.dumps(self, pickle.HIGHEST_PROTOCOL)


FETCH = Request("split", (1,), False)


class Errand(NamedTuple):
    """All that a host is to do in one trip. Shards go by number."""

    shared: bytes | None  # unless the host has them
    kept: list[int]  # all other shards are dropped
    new: bytes | None  # each new shard, with the requests that bring it up to date
    asked: list[int]
    request: bytes
    seconds: float


class Answer(NamedTuple):
    replies: list[Any]
    seconds: list[float]
    error: Exception | None = None


class ShardHost:
    def __init__(self) -> None:
        self._shards: dict[int, object] = {}
        self._shared: Sequence[object] = ()

    def handle(self, message: bytes) -> bytes:
        try:
            errand: Errand = pickle.loads(message)
            deadline, request = time.monotonic() + errand.seconds, pickle.loads(errand.request)
            self._prepare(errand)
            answer = Answer([], [])
            for number in errand.asked:
                started = time.monotonic()
                answer.replies.append(_run(self._shards[number], request, deadline))
                answer.seconds.append(time.monotonic() - started)
            if request.method == FETCH.method:
                return Packer(self._shared).pack(answer)
            return pickle.dumps(answer, pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            return _failure(error)

    def _prepare(self, errand: Errand) -> None:
        self._shards = {number: self._shards[number] for number in errand.kept}
        if errand.shared:
            self._shared = unpack(errand.shared, ())
        for number, shard, missed in unpack(errand.new, self._shared) if errand.new else ():
            for request in missed:
                _run(shard, pickle.loads(request), math.inf)
            self._shards[number] = shard


def _run(shard: object, request: Request, deadline: float) -> Any:
    seconds = (seconds_until(deadline),) if request.timed else ()
    return getattr(shard, request.method)(*request.arguments, *seconds)


def _failure(error: Exception) -> bytes:
    trace = "On a worker:\n" + traceback.format_exc()
    error.add_note(trace)
    try:
        message = bytes(cloudpickle.dumps(Answer([], [], error)))
        pickle.loads(message)
    except Exception:  # not every exception survives pickling
        return pickle.dumps(Answer([], [], PoolError(trace)))
    return message
