"""Tells a hung worker from a busy one.

A worker cannot be asked, since native code may hold its interpreter for as long as it computes. So a small
task on the same node reads its processor time.
"""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from scenarist.workers.pool.settings import seconds_setting

SECONDS_IDLE, GROWTH = 20.0, 1.5  # allowed at first, and its growth with each verdict, lest that was wrong
IDLE_SHARE = 0.02  # of a core; Ray's own threads each use less
OVERDUE, OVERDUE_GROWTH = 20, 4  # times the longest call so far
LOOKS = 5  # within the idle time allowed
BYTES_PER_SECOND = 1e7  # at worst; a worker is idle while its message is on the way


class Place(NamedTuple):
    node: str
    pid: int


@dataclass
class Call:
    place: Place
    sent: float = field(default_factory=time.monotonic)
    idle: float = 0.0  # seconds on end
    reading: tuple[float, dict[int, float]] | None = None


def _read_clocks(pids: list[int]) -> tuple[float, dict[int, dict[int, float]]]:
    """The node's time, and the processor time of each thread of each process."""
    clocks = {}
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            clocks[pid] = {own.id: own.user_time + own.system_time for own in psutil.Process(pid).threads()}
    return time.monotonic(), clocks


class Watch:
    def __init__(self) -> None:
        self._patience = seconds_setting("SCENARIST_HUNG_SECONDS") or SECONDS_IDLE
        self._reader: Any = ray.remote(num_cpus=0, max_retries=0)(_read_clocks)
        self._probes: dict[str, Any] = {}
        self._longest = self._looked = self._transit = 0.0

    def sending(self, size: int) -> None:
        self._transit = size / BYTES_PER_SECOND

    def answered(self, call: Call) -> None:
        self._longest = max(self._longest, time.monotonic() - call.sent)

    def hung(self, calls: Mapping[int, Call], peers_answered: bool) -> dict[int, str]:
        """Why each hung host seems so. One that computes is judged only against peers with like work."""
        now, interval = time.monotonic(), self._patience / LOOKS
        if now - self._looked < interval:
            return {}
        self._looked = now
        self._probe([call for call in calls.values() if now - call.sent > interval])
        limit, verdicts = max(3 * self._patience, OVERDUE * self._longest) + self._transit, {}
        for host, call in calls.items():
            if call.idle > self._patience + self._transit:
                verdicts[host] = f"hung, using no processor time for {call.idle:.0f} s"
            elif peers_answered and now - call.sent > limit:
                verdicts[host] = f"hung, with no answer in {now - call.sent:.0f} s"
                self._longest = OVERDUE_GROWTH * limit / OVERDUE
        self._patience *= GROWTH if verdicts else 1
        return verdicts

    def close(self) -> None:
        for probe in self._probes.values():
            ray.cancel(probe)
        self._probes = {}

    def _probe(self, calls: list[Call]) -> None:
        for node in {call.place.node for call in calls}:
            own = [call for call in calls if call.place.node == node]
            if node in self._probes:
                if not ray.wait([self._probes[node]], timeout=0)[0]:
                    continue
                with contextlib.suppress(ray.exceptions.RayError):  # a dead node is for Ray to report
                    _compare(own, *ray.get(self._probes[node]))
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            pids = [call.place.pid for call in own]
            self._probes[node] = self._reader.options(scheduling_strategy=there).remote(pids)


def _compare(calls: list[Call], now: float, clocks: dict[int, dict[int, float]]) -> None:
    for call in calls:
        if threads := clocks.get(call.place.pid):
            if call.reading:
                elapsed, before = now - call.reading[0], call.reading[1]
                used = max(seconds - before.get(thread, 0.0) for thread, seconds in threads.items())
                call.idle = call.idle + elapsed if used < IDLE_SHARE * elapsed else 0.0
            call.reading = now, threads
