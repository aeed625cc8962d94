"""Load balancing for a remote pool: the master's record of each shard, and which worker should hold it."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

SHARDS_PER_FAIR_SHARE = 8  # no shard is cut much smaller than a worker's fair share divided by this
MIN_GAIN = 0.03  # a move must save this fraction of a worker's fair share of the time
UNEVEN_PACES = 1.5  # workers count as alike unless the slowest takes this many times as long as the fastest
SECONDS_TO_MEASURE_PACES = 1.0  # that some worker must have worked before the paces are estimated again
_new_ids = count()


@dataclass(eq=False)
class ShardRecord:
    """What the master knows of one shard. Records are compared and hashed by identity."""

    shard: Any  # the master's copy, which may be out of date
    weight: float  # its share of the scenarios
    replay_log: list[bytes] = field(default_factory=list)  # the requests that would bring the copy up to date
    worker: int | None = None  # to which it is assigned
    delivered: bool = False  # whether that worker has it yet
    losses: int = 0  # how often its worker was lost since it last replied
    seconds: float = 0.0  # of work, since the balance was last reviewed
    id: int = field(default_factory=_new_ids.__next__)

    def split(self, parts: int) -> list["ShardRecord"]:
        """Return the records of at most `parts` parts of the master's copy, which no worker has yet."""
        shards = self.shard.split(max(parts, 1))
        weight = self.weight / len(shards)
        return [
            replace(
                self,
                shard=shard,
                weight=weight,
                replay_log=[*self.replay_log],
                delivered=False,
                id=next(_new_ids),
            )
            for shard in shards
        ]


def seconds_by_worker(records: Iterable[ShardRecord], workers: Iterable[int]) -> dict[int, float]:
    """Return the seconds of work that each of these workers' shards have taken."""
    totals = dict.fromkeys(workers, 0.0)
    for record in records:
        if record.worker in totals:
            totals[record.worker] += record.seconds
    return totals


def weights_by_worker(records: Iterable[ShardRecord], workers: Iterable[int]) -> dict[int, float]:
    """Return the share of the scenarios that each of these workers holds."""
    totals = dict.fromkeys(workers, 0.0)
    for record in records:
        if record.worker in totals:
            totals[record.worker] += record.weight
    return totals


def split_and_assign(
    unassigned: ShardRecord, weights: dict[int, float], paces: dict[int, float]
) -> list[ShardRecord]:
    """Split a shard that has no worker, and assign each part to the worker that would finish first.

    `weights` holds each worker's share of the scenarios, and is updated. `paces` is empty if the workers are
    equally fast. Returns the parts.
    """
    worker_count = len(weights)
    if unassigned.weight != 1:  # its worker was lost
        part_count = min(worker_count, math.ceil(SHARDS_PER_FAIR_SHARE * worker_count * unassigned.weight))
    elif paces:
        part_count = worker_count * SHARDS_PER_FAIR_SHARE
    else:
        part_count = worker_count
    parts = unassigned.split(part_count)

    # Among equally fast workers, those that hold nothing come first, and need no search.
    idle_workers = (worker for worker, weight in weights.items() if not weight and not paces)
    for part in parts:
        worker = next(idle_workers, None)
        if worker is None:
            worker = min(weights, key=lambda other: (weights[other] + part.weight) * paces.get(other, 1.0))
        part.worker = worker
        weights[worker] += part.weight
    return parts


def plan_moves(records: list[ShardRecord], worker_seconds: dict[int, float]) -> dict[ShardRecord, list[int]]:
    """Plan moves that even out the workers' times, greedily and from the costliest shard down.

    Returns, for each shard that should be split into equal parts, the worker of each part. No worker both
    gives and receives: a donor may be slow, and a part would then cost it far more than was measured.
    """
    seconds = dict(worker_seconds)  # as they would be after the moves so far
    fair_share = sum(seconds.values()) / len(seconds)
    tolerated = (1 + MIN_GAIN) * fair_share
    receivers = dict.fromkeys(worker for worker in seconds if seconds[worker] <= tolerated)  # an ordered set
    plan: dict[ShardRecord, list[int]] = {}
    for record in sorted(records, key=lambda record: -record.seconds):
        donor = record.worker
        if donor is None or donor in receivers or seconds[donor] <= tolerated:
            continue
        part_count = len(record.split(round(SHARDS_PER_FAIR_SHARE * record.seconds / fair_share)))
        part_seconds = record.seconds / part_count
        destinations = [donor] * part_count
        for part in reversed(range(part_count)):
            receiver = min(receivers, key=seconds.__getitem__)
            gain = min(part_seconds, seconds[donor] - seconds[receiver] - part_seconds)
            if gain < MIN_GAIN * fair_share:
                break
            destinations[part] = receiver
            plan[record] = destinations
            seconds[donor] -= part_seconds
            seconds[receiver] += part_seconds
    return plan


class PaceEstimator:
    """Estimates each worker's pace: the time that it took, over the time that its share should have taken.

    A sample is often used only once, so it cannot be rebalanced, and must be divided well from the start.
    """

    def __init__(self) -> None:
        self.paces: dict[int, float] = {}  # by worker; empty if all are alike
        self._seconds_taken: Counter[int] = Counter()
        self._seconds_expected: Counter[int] = Counter()

    def observe(self, records: list[ShardRecord], workers: list[int]) -> None:
        """Add the times of shards that are about to be dropped, and update the paces if enough is known."""
        seconds = seconds_by_worker(records, workers)
        weights = weights_by_worker(records, workers)
        total_seconds = sum(seconds.values())
        self._seconds_taken.update(seconds)
        self._seconds_expected.update({worker: weight * total_seconds for worker, weight in weights.items()})
        if max(self._seconds_taken.values(), default=0) < SECONDS_TO_MEASURE_PACES:
            return
        paces = {
            worker: taken / self._seconds_expected[worker]
            for worker, taken in self._seconds_taken.items()
            if taken
        }
        is_uneven = max(paces.values()) > UNEVEN_PACES * min(paces.values())
        self.paces = paces if is_uneven else {}
        self._seconds_taken = Counter()
        self._seconds_expected = Counter()
