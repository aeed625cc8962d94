"""Tells a hung worker from a busy one.

A worker cannot be asked, since native code may hold its interpreter for as long as it computes. So a probe, a
small Ray task on the same node, reads its processor time. A worker counts as hung if it is idle for long
during a call, or if it computes far longer than any call so far after its peers have replied.
"""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from scenarist.workers.pool.settings import seconds_setting

IDLE_TIMEOUT = 20.0  # seconds, unless SCENARIST_HUNG_SECONDS is set
IDLE_TIMEOUT_GROWTH = 1.5  # each time that workers are declared hung, in case that was wrong
IDLE_CORE_SHARE = 0.02  # a thread that uses less of a core is idle; Ray's background threads each do
# A worker that computes is overdue after the larger of these multiples of the idle timeout and of the longest
# call so far.
OVERDUE_IDLE_TIMEOUTS = 3
OVERDUE_LONGEST_CALLS = 20
OVERDUE_GROWTH = 4  # of that limit, each time that it is passed
CHECKS_PER_IDLE_TIMEOUT = 5
BYTES_PER_SECOND = 1e7  # over the network, at worst; a worker is idle while its message is on the way

ThreadTimes: TypeAlias = dict[int, float]  # the processor seconds that each thread of a process has used


class ProcessLocation(NamedTuple):
    """Where a worker runs: the id of its Ray node, and its process id there."""

    node: str
    pid: int


@dataclass
class PendingCall:
    """A call whose reply is awaited, with what the probes have seen of its worker."""

    location: ProcessLocation
    sent_at: float = field(default_factory=time.monotonic)
    idle_seconds: float = 0.0  # without a break, up to the last reading
    last_reading: tuple[float, ThreadTimes] | None = None  # with its time on the node's clock

    def add_reading(self, node_time: float, thread_times: ThreadTimes) -> None:
        """Extend the idle time if no thread has worked since the last reading, and otherwise reset it."""
        if self.last_reading:
            earlier_time, earlier = self.last_reading
            elapsed = node_time - earlier_time
            used = max(seconds - earlier.get(thread, 0.0) for thread, seconds in thread_times.items())
            if used < IDLE_CORE_SHARE * elapsed:
                self.idle_seconds += elapsed
            else:
                self.idle_seconds = 0.0
        self.last_reading = node_time, thread_times


def _read_processor_times(pids: list[int]) -> tuple[float, dict[int, ThreadTimes]]:
    """Return the time on this node's clock, and the threads' processor times for each process that exists."""
    times = {}
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            threads = psutil.Process(pid).threads()
            times[pid] = {thread.id: thread.user_time + thread.system_time for thread in threads}
    return time.monotonic(), times


class HangDetector:
    """Probes the workers whose replies are late, and says which of them seem to have hung."""

    def __init__(self) -> None:
        self._idle_timeout = seconds_setting("SCENARIST_HUNG_SECONDS") or IDLE_TIMEOUT
        self._probe_task: Any = ray.remote(num_cpus=0, max_retries=0)(_read_processor_times)
        self._probes: dict[str, Any] = {}  # the reference to each node's latest probe
        self._longest_call = 0.0  # seconds
        self._last_check = 0.0
        self._transfer_seconds = 0.0

    def allow_for_transfer(self, size: int) -> None:
        """Extend the time limits of the coming calls by the time that this many bytes may take to arrive."""
        self._transfer_seconds = size / BYTES_PER_SECOND

    def record_reply(self, call: PendingCall) -> None:
        """Take note of how long a call took."""
        self._longest_call = max(self._longest_call, time.monotonic() - call.sent_at)

    def hung_workers(self, calls: Mapping[int, PendingCall], peers_replied: bool) -> dict[int, str]:
        """Probe the pending calls if a check is due, and return the reason for each worker that seems hung.

        A worker that computes can be overdue only if `peers_replied`: others with like work have finished.
        """
        now = time.monotonic()
        interval = self._idle_timeout / CHECKS_PER_IDLE_TIMEOUT
        if now - self._last_check < interval:
            return {}
        self._last_check = now
        self._probe([call for call in calls.values() if now - call.sent_at > interval])

        overdue_after = self._transfer_seconds + max(
            OVERDUE_IDLE_TIMEOUTS * self._idle_timeout, OVERDUE_LONGEST_CALLS * self._longest_call
        )
        reasons = {}
        for worker, call in calls.items():
            if call.idle_seconds > self._idle_timeout + self._transfer_seconds:
                reasons[worker] = f"hung, using no processor time for {call.idle_seconds:.0f} s"
            elif peers_replied and now - call.sent_at > overdue_after:
                reasons[worker] = f"hung, with no answer in {now - call.sent_at:.0f} s"
                self._longest_call = OVERDUE_GROWTH * overdue_after / OVERDUE_LONGEST_CALLS
        if reasons:
            self._idle_timeout *= IDLE_TIMEOUT_GROWTH
        return reasons

    def close(self) -> None:
        """Cancel the probes that are under way."""
        for probe in self._probes.values():
            ray.cancel(probe)
        self._probes = {}

    def _probe(self, calls: list[PendingCall]) -> None:
        """On each node of these calls, read the last probe and start the next, unless the last still runs."""
        for node in {call.location.node for call in calls}:
            node_calls = [call for call in calls if call.location.node == node]
            if node in self._probes:
                ready, _ = ray.wait([self._probes[node]], timeout=0)
                if not ready:
                    continue
                self._read_probe(node, node_calls)
            on_that_node = NodeAffinitySchedulingStrategy(node, soft=False)
            pids = [call.location.pid for call in node_calls]
            self._probes[node] = self._probe_task.options(scheduling_strategy=on_that_node).remote(pids)

    def _read_probe(self, node: str, calls: list[PendingCall]) -> None:
        """Pass the readings of a node's finished probe to the calls on that node."""
        with contextlib.suppress(ray.exceptions.RayError):  # a dead node is for Ray to report
            node_time, times = ray.get(self._probes[node])
            for call in calls:
                if thread_times := times.get(call.location.pid):
                    call.add_reading(node_time, thread_times)
