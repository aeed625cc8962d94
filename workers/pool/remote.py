"""The pool whose shards live in other processes, any of which may be lost.

The master keeps a copy of each shard. Unless the shard is disposable, it also keeps the calls made since, and
refreshes the copy often enough that repeating them stays cheap.
"""

import logging
import math
import pickle
import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import PoolError, Shard, Task, seconds_until
from scenarist.workers.pool.host import FETCH, Answer, Errand, Request
from scenarist.workers.pool.pieces import Paces, Piece, dealt, moves, totals
from scenarist.workers.pool.shipping import Packer, unpack

MAX_LOSSES = 4  # of one piece, with no answer in between
SECONDS_BETWEEN_COPIES, COPYING_SHARE = 30.0, 0.02
UNEVEN, SECONDS_WORTH_MOVING = 0.15, 0.5  # time lost in waiting for the slowest host: its share, and its sum
MOVES_REPAID = 3  # that sum must also exceed this many times what the last move took
RUN_TASK = Request("__call__", (), True).packed()


class News(NamedTuple):
    answers: dict[int, bytes]
    lost: dict[int, str]  # with the cause
    hosts: list[int]  # those now at hand


class Transport(Protocol):
    @property
    def hosts(self) -> list[int]:
        """Those at hand at the start."""

    def exchange(self, messages: dict[int, bytes], together: bool) -> News:
        """Delivers messages by host, and waits for all the answers or, unless `together`, for any one that is
        due. With no hosts left, it waits for a new one."""

    def close(self) -> None: ...


class RemotePool:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._hosts = transport, transport.hosts
        self._packer, self._paces = Packer(), Paces()
        self._shared: bytes | None = None
        self._told: set[int] = set()  # the hosts that have the shared objects
        self._pieces: list[Piece] = []
        self._cold = False  # whether the last call's times include setting up
        self._uncopied = self._copying = self._moving = 0.0  # seconds
        self.kept = False  # for further runs

    def share(self, objects: Sequence[object]) -> None:
        self._packer.shared = ()
        self._shared, self._told = self._pack(objects), set()
        self._packer.shared = objects

    def load(self, whole: Shard) -> None:
        self._paces.observe(self._pieces, self._hosts)
        self._pieces, self._uncopied = [Piece(whole, 1.0)], 0.0

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, rested: bool = True
    ) -> list[Any]:
        if self._cold:
            self._restart_clocks()
        if rested:
            self._refresh_copies()
            self._rebalance()
        request, started = Request(method, arguments, deadline is not None).packed(), time.monotonic()
        replies = self._ask((), request, deadline or math.inf)
        if not self._pieces[0].shard.disposable:
            self._uncopied += time.monotonic() - started
            for piece in self._pieces:
                piece.missed.append(request)
        return [replies[piece] for piece in self._pieces]

    def each(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Any]]:
        numbers = {Piece(task, 0.0): number for number, task in enumerate(tasks)}
        waiting, running, self._pieces = deque(numbers), dict[int, Piece](), []
        while waiting or running:
            errands, idle = {}, [host for host in self._hosts if host not in running]
            while idle and waiting:
                piece = waiting.popleft()
                try:
                    errands[idle[-1]] = self._errand(idle[-1], [piece], [piece], RUN_TASK, deadline)
                    running[idle.pop()] = piece
                except PoolError as error:
                    yield numbers[piece], error
            news = self._transport.exchange(errands, False)
            self._hosts = news.hosts
            for host in running.keys() & news.answers.keys():
                answer = self._read(host, news.answers[host])
                yield numbers[running.pop(host)], answer.error or answer.replies[0]
            for host in running.keys() & news.lost.keys():
                if failure := self._lose([piece := running.pop(host)], news.lost[host]):
                    yield numbers[piece], failure
                else:
                    waiting.appendleft(piece)

    @timed("starting and stopping Ray")
    def close(self) -> None:
        if not self.kept:
            self._transport.close()

    def _ask(self, skipped: Collection[Piece], request: bytes, deadline: float) -> dict[Piece, Any]:
        """The replies of all other pieces, or of the parts into which lost ones were cut."""
        replies: dict[Piece, Any] = {}
        while due := {piece for piece in self._pieces if piece not in replies and piece not in skipped}:
            self._adopt_orphans(due)
            held, asked = defaultdict[Any, list[Piece]](list), defaultdict[int, list[Piece]](list)
            for piece in self._pieces:
                held[piece.host].append(piece)
                if piece.host is not None and piece not in replies and piece not in skipped:
                    asked[piece.host].append(piece)
            errands = {host: self._errand(host, held[host], asked[host], request, deadline) for host in asked}
            news = self._transport.exchange(errands, True)
            self._hosts, failures = (
                news.hosts,
                [self._lose(held[host], why) for host, why in news.lost.items()],
            )
            for host in (host for host in asked if host in news.answers):
                answer = self._read(host, news.answers[host])
                if answer.error:  # it would only come again, so it is not retried
                    raise answer.error
                for piece, reply, seconds in zip(asked[host], answer.replies, answer.seconds, strict=True):
                    replies[piece], self._cold = reply, self._cold or not piece.placed
                    piece.placed, piece.losses, piece.seconds = True, 0, piece.seconds + seconds
            for failure in filter(None, failures):
                raise failure
        return replies

    def _adopt_orphans(self, due: Collection[Piece]) -> None:
        if self._hosts and any(piece.host is None for piece in due):
            weights, pieces = totals(self._pieces, self._hosts, "weight"), []
            for piece in self._pieces:
                orphaned = piece.host is None and piece in due
                pieces += dealt(piece, weights, self._paces.uneven) if orphaned else [piece]
            self._pieces = pieces

    def _errand(
        self, host: int, held: list[Piece], asked: list[Piece], request: bytes, deadline: float
    ) -> bytes:
        new = [(piece.number, piece.shard, piece.missed) for piece in asked if not piece.placed]
        errand = Errand(
            None if host in self._told else self._shared,
            [piece.number for piece in held if piece.placed],
            self._pack(new) if new else None,
            [piece.number for piece in asked],
            request,
            seconds_until(deadline),
        )
        return pickle.dumps(errand, pickle.HIGHEST_PROTOCOL)

    def _read(self, host: int, message: bytes) -> Answer:
        answer: Answer = unpack(message, self._packer.shared)
        if not answer.error:
            self._told.add(host)
        return answer

    def _lose(self, pieces: list[Piece], cause: str) -> PoolError | None:
        """The error, if one of these has now been lost too often."""
        for piece in pieces:
            piece.host, piece.placed, piece.losses = None, False, piece.losses + 1
        if any(piece.losses >= MAX_LOSSES for piece in pieces):
            return PoolError(f"{MAX_LOSSES} workers in a row were lost on the same work; the last {cause}")
        logging.getLogger("scenarist").warning("A worker %s. Its work goes to others.", cause)
        return None

    def _fetch(self, pieces: Collection[Piece]) -> None:
        """Brings the master's copies up to date."""
        skipped = {piece for piece in self._pieces if piece not in pieces}
        for piece, (shard,) in self._ask(skipped, FETCH.packed(), math.inf).items():
            piece.shard, piece.missed = shard, []

    def _refresh_copies(self) -> None:
        if self._uncopied > max(SECONDS_BETWEEN_COPIES, self._copying / COPYING_SHARE):
            started = time.monotonic()
            self._fetch(set(self._pieces))
            self._uncopied, self._copying = 0.0, time.monotonic() - started

    def _rebalance(self) -> None:
        seconds, started = totals(self._pieces, self._hosts, "seconds"), time.monotonic()
        longest, worthwhile = (
            max(seconds.values(), default=0.0),
            max(SECONDS_WORTH_MOVING, MOVES_REPAID * self._moving),
        )
        lost = longest - sum(seconds.values()) / max(len(seconds), 1)
        uneven = lost > max(UNEVEN * longest, worthwhile)
        if uneven and (plan := moves(self._pieces, seconds)):
            self._fetch(plan)
            self._pieces = [part for piece in self._pieces for part in self._moved(piece, plan.get(piece))]
            self._moving = 2 * (time.monotonic() - started)  # the way back takes as long
        if uneven or UNEVEN * longest > 2 * worthwhile:
            self._restart_clocks()

    def _moved(self, piece: Piece, hosts: list[int] | None) -> list[Piece]:
        if hosts is None:
            return [piece]
        parts = piece.split(len(hosts))
        for part, host in zip(parts, hosts, strict=True):
            part.host = host if host in self._hosts else None
        return parts

    def _restart_clocks(self) -> None:
        self._cold = False
        for piece in self._pieces:
            piece.seconds = 0.0

    def _pack(self, item: object) -> bytes:
        try:
            return self._packer.pack(item)
        except (pickle.PicklingError, TypeError) as error:
            raise PoolError(
                f"a law or sampler cannot be sent to workers: {error}; workers=0 sends nothing"
            ) from None
