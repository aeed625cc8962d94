"""The pool whose shards live in other processes, any of which may be lost.

The master keeps a copy of each shard. Unless the shard is disposable, it also logs the requests made since,
and rebuilds a lost shard by replaying them. It refreshes the copies often enough to keep that cheap.
"""

import logging
import math
import pickle
import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.balancing import (
    PaceEstimator,
    ShardRecord,
    plan_moves,
    seconds_by_worker,
    split_and_assign,
    weights_by_worker,
)
from scenarist.workers.pool.base import PoolError, Shard, Task, seconds_until
from scenarist.workers.pool.host import FETCH_SHARD, Request, RequestBatch, WorkerReply
from scenarist.workers.pool.pickling import Packer, unpack

MAX_LOSSES = 4  # of workers that held the same shard, with no reply from it in between
SECONDS_BETWEEN_COPIES = 30.0  # of work, at least
MAX_COPYING_SHARE = 0.02  # of the time; copies are taken less often if they would cost more
# Shards move once the time lost in waiting for the slowest worker exceeds all of these:
MIN_WAITING_SHARE = 0.15  # of that worker's time
MIN_WAITING_SECONDS = 0.5
MIN_PAYBACK = 3  # times what the last move took
RUN_TASK = Request("__call__", (), takes_seconds_left=True).packed()


class ExchangeResult(NamedTuple):
    """What came of sending messages to workers."""

    replies: dict[int, bytes]  # by worker
    lost: dict[int, str]  # the workers that were lost, each with the cause
    worker_ids: list[int]  # the workers that are running now


class Transport(Protocol):
    """Carries messages to and from workers, each of which is a `ShardHost` with an integer id."""

    @property
    def worker_ids(self) -> list[int]:
        """The workers that are running at the start."""

    def exchange(self, messages: dict[int, bytes], wait_for_all: bool) -> ExchangeResult:
        """Deliver each worker's message, and wait until all have replied or are lost.

        Unless `wait_for_all`, return as soon as any worker replies, to this message or an earlier one, or is
        lost or added. With no workers left, wait for a new one.
        """

    def close(self) -> None:
        """Release the workers."""


class RemotePool:
    """A `Pool` that places shards on a transport's workers, rebuilds lost ones and balances the load."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._worker_ids = transport.worker_ids
        self._packer = Packer()
        self._pace_estimator = PaceEstimator()
        self._shared_objects: bytes | None = None
        self._workers_with_shared_objects: set[int] = set()
        self._records: list[ShardRecord] = []  # in the order of the scenarios
        self._times_include_setup = False  # whether a shard was new to its worker in the last call
        self._seconds_since_copy = 0.0  # of calls that a replay would repeat
        self._last_copy_seconds = 0.0
        self._last_move_seconds = 0.0
        self.keep_open = False  # for further runs; `close` then does nothing

    def share(self, objects: Sequence[object]) -> None:
        self._packer.shared = ()  # so that these objects are written in full
        self._shared_objects = self._pack(objects)
        self._workers_with_shared_objects = set()
        self._packer.shared = objects

    def load(self, whole: Shard) -> None:
        """Replace the pool's shards by `whole`, which the next call splits and sends to the workers."""
        self._pace_estimator.observe(self._records, self._worker_ids)
        self._records = [ShardRecord(whole, weight=1.0)]
        self._seconds_since_copy = 0.0

    def call(
        self, method: str, *arguments: Any, deadline: float | None = None, between_iterations: bool = True
    ) -> list[Any]:
        """Call a method on every shard as `Pool.call` does, after any copying or balancing that is due."""
        if self._times_include_setup:
            self._reset_times()
        if between_iterations:
            self._refresh_copies_if_due()
            self._rebalance_if_due()
        request = Request(method, arguments, takes_seconds_left=deadline is not None).packed()
        started = time.monotonic()
        results = self._call_shards(request, deadline or math.inf)
        if not self._records[0].shard.disposable:
            self._seconds_since_copy += time.monotonic() - started
            for record in self._records:
                record.replay_log.append(request)
        return [results[record] for record in self._records]

    def run_tasks(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Any]]:
        """Run tasks as `Pool.run_tasks` does, one on each worker at a time. This drops the pool's shards.

        A task travels as a shard whose method is `__call__`. If its worker is lost, it runs again.
        """
        self._records = []
        index_of = {ShardRecord(task, weight=0.0): index for index, task in enumerate(tasks)}
        waiting = deque(index_of)
        running: dict[int, ShardRecord] = {}  # by worker
        while waiting or running:
            messages = {}
            idle_workers = [worker for worker in self._worker_ids if worker not in running]
            while idle_workers and waiting:
                task = waiting.popleft()
                worker = idle_workers[-1]
                try:
                    messages[worker] = self._message_for(worker, [task], [task], RUN_TASK, deadline)
                except PoolError as error:  # the task cannot be pickled
                    yield index_of[task], error
                else:
                    running[idle_workers.pop()] = task
            exchanged = self._transport.exchange(messages, wait_for_all=False)
            self._worker_ids = exchanged.worker_ids
            for worker in running.keys() & exchanged.replies.keys():
                reply = self._read_reply(worker, exchanged.replies[worker])
                yield index_of[running.pop(worker)], reply.error or reply.results[0]
            for worker in running.keys() & exchanged.lost.keys():
                task = running.pop(worker)
                if failure := self._record_loss([task], exchanged.lost[worker]):
                    yield index_of[task], failure
                else:
                    waiting.appendleft(task)

    @timed("starting and stopping Ray")
    def close(self) -> None:
        if not self.keep_open:
            self._transport.close()

    def _call_shards(
        self, request: bytes, deadline: float, skipped: Collection[ShardRecord] = ()
    ) -> dict[ShardRecord, Any]:
        """Return every shard's result of a request, but for the `skipped` ones.

        A shard whose worker is lost is split among the other workers, and its parts answer in its place.
        """
        results: dict[ShardRecord, Any] = {}
        while True:
            due = {record for record in self._records if record not in results and record not in skipped}
            if not due:
                return results
            self._assign_workers(due)
            held: defaultdict[int | None, list[ShardRecord]] = defaultdict(list)
            called: defaultdict[int, list[ShardRecord]] = defaultdict(list)
            for record in self._records:
                held[record.worker].append(record)
                if record.worker is not None and record not in results and record not in skipped:
                    called[record.worker].append(record)
            messages = {
                worker: self._message_for(worker, held[worker], called[worker], request, deadline)
                for worker in called
            }
            exchanged = self._transport.exchange(messages, wait_for_all=True)
            self._worker_ids = exchanged.worker_ids
            failures = [self._record_loss(held[worker], cause) for worker, cause in exchanged.lost.items()]
            for worker, records in called.items():
                if worker in exchanged.replies:
                    reply = self._read_reply(worker, exchanged.replies[worker])
                    results |= self._accept_reply(records, reply)
            for failure in failures:
                if failure:
                    raise failure

    def _assign_workers(self, due: Collection[ShardRecord]) -> None:
        """Split the `due` shards that have no worker among the workers that are running."""
        if not self._worker_ids or all(record.worker is not None for record in due):
            return
        weights = weights_by_worker(self._records, self._worker_ids)
        records = []
        for record in self._records:
            if record.worker is None and record in due:
                records += split_and_assign(record, weights, self._pace_estimator.paces)
            else:
                records.append(record)
        self._records = records

    def _message_for(
        self, worker: int, held: list[ShardRecord], called: list[ShardRecord], request: bytes, deadline: float
    ) -> bytes:
        """Return the message that tells a worker to keep the `held` shards and to run the `called` ones."""
        new_shards = [
            (record.id, record.shard, record.replay_log) for record in called if not record.delivered
        ]
        batch = RequestBatch(
            shared_objects=None if worker in self._workers_with_shared_objects else self._shared_objects,
            kept_ids=[record.id for record in held if record.delivered],
            new_shards=self._pack(new_shards) if new_shards else None,
            called_ids=[record.id for record in called],
            request=request,
            seconds_left=seconds_until(deadline),
        )
        return pickle.dumps(batch, pickle.HIGHEST_PROTOCOL)

    def _read_reply(self, worker: int, message: bytes) -> WorkerReply:
        """Unpickle a worker's reply. Unless it is an error, it shows that the shared objects arrived."""
        reply: WorkerReply = unpack(message, self._packer.shared)
        if not reply.error:
            self._workers_with_shared_objects.add(worker)
        return reply

    def _accept_reply(self, records: list[ShardRecord], reply: WorkerReply) -> dict[ShardRecord, Any]:
        """Update the records of the shards that replied, and return their results, or raise their error."""
        if reply.error:  # it would only come again, so it is not retried
            raise reply.error
        for record, seconds in zip(records, reply.seconds, strict=True):
            if not record.delivered:
                self._times_include_setup = True
            record.delivered = True
            record.losses = 0
            record.seconds += seconds
        return dict(zip(records, reply.results, strict=True))

    def _record_loss(self, records: list[ShardRecord], cause: str) -> PoolError | None:
        """Leave a lost worker's shards unassigned. Return an error if one has now been lost too often."""
        for record in records:
            record.worker = None
            record.delivered = False
            record.losses += 1
        if any(record.losses >= MAX_LOSSES for record in records):
            return PoolError(f"{MAX_LOSSES} workers in a row were lost on the same work; the last {cause}")
        logging.getLogger("scenarist").warning("A worker %s. Its work goes to others.", cause)
        return None

    def _fetch_copies(self, records: Collection[ShardRecord]) -> None:
        """Bring the master's copies of these shards up to date."""
        skipped = {record for record in self._records if record not in records}
        for record, (shard,) in self._call_shards(FETCH_SHARD.packed(), math.inf, skipped).items():
            record.shard = shard
            record.replay_log = []

    def _refresh_copies_if_due(self) -> None:
        """Fetch all the shards, if enough work has been done since the last time."""
        interval = max(SECONDS_BETWEEN_COPIES, self._last_copy_seconds / MAX_COPYING_SHARE)
        if self._seconds_since_copy > interval:
            started = time.monotonic()
            self._fetch_copies(set(self._records))
            self._seconds_since_copy = 0.0
            self._last_copy_seconds = time.monotonic() - started

    def _rebalance_if_due(self) -> None:
        """Move parts of shards away from the slowest workers, if waiting for those has cost enough."""
        seconds = seconds_by_worker(self._records, self._worker_ids)
        started = time.monotonic()
        slowest = max(seconds.values(), default=0.0)
        waiting = slowest - sum(seconds.values()) / max(len(seconds), 1)  # by the average worker
        worth_a_move = max(MIN_WAITING_SECONDS, MIN_PAYBACK * self._last_move_seconds)
        if waiting > max(MIN_WAITING_SHARE * slowest, worth_a_move):
            if plan := plan_moves(self._records, seconds):
                self._move_shards(plan)
                self._last_move_seconds = 2 * (time.monotonic() - started)  # sending them takes as long again
            self._reset_times()
        elif MIN_WAITING_SHARE * slowest > 2 * worth_a_move:  # long enough for an imbalance to have shown
            self._reset_times()

    def _move_shards(self, plan: dict[ShardRecord, list[int]]) -> None:
        """Fetch the plan's shards, split them, and assign the parts. The next call delivers those."""
        self._fetch_copies(plan)
        records = []
        for record in self._records:
            if record not in plan:
                records.append(record)
                continue
            destinations = plan[record]
            for part, worker in zip(record.split(len(destinations)), destinations, strict=True):
                part.worker = worker if worker in self._worker_ids else None  # it may be lost in the fetch
                records.append(part)
        self._records = records

    def _reset_times(self) -> None:
        """Begin a new measurement of the time that each shard takes."""
        self._times_include_setup = False
        for record in self._records:
            record.seconds = 0.0

    def _pack(self, item: object) -> bytes:
        """Return an item pickled for workers, or raise an error if it holds something that cannot be."""
        try:
            return self._packer.pack(item)
        except (pickle.PicklingError, TypeError) as error:
            raise PoolError(
                f"a distribution or sampler cannot be sent to workers: {error}; workers=0 sends nothing"
            ) from None
