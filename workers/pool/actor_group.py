"""The Ray actors of one pool: starting them, and replacing those that are lost.

Ray's restarts are turned off, since a restarted actor would not have its shards.
"""

import math
import os
import time
from importlib.metadata import version
from itertools import count
from typing import Any

import ray

from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.capacity import check_capacity
from scenarist.workers.pool.hang_detection import ProcessLocation
from scenarist.workers.pool.host import ShardHost
from scenarist.workers.pool.settings import seconds_setting

SECONDS_TO_START = 60.0  # the wait for workers ends if no further one arrives in this time
SECONDS_BETWEEN_START_POLLS = 0.5
SECONDS_FOR_TEAM = 2.0  # that a leader waits for its team, after it has done its part
MAX_FAILED_STARTS = 3  # in a row, for each worker wanted


class _Worker:
    """The class of the Ray actors. Each runs a `ShardHost`, and may lead a team of other actors."""

    def __init__(self) -> None:
        self._host = ShardHost()
        self._last_exchange_number = -1
        self._last_reply = b""
        self._team: dict[int, Any] = {}  # the members' actor handles, by worker

    def identify(self) -> tuple[ProcessLocation, str]:
        """Return where this actor runs, and its version of Scenarist."""
        location = ProcessLocation(ray.get_runtime_context().get_node_id(), os.getpid())
        return location, version("scenarist")

    def set_team(self, team: dict[int, Any]) -> None:
        """Become the leader of these actors."""
        self._team = team

    def handle(self, exchange_number: int, worker: int, messages: dict[int, bytes]) -> dict[int, bytes]:
        """Handle the message for `worker`, which is this actor, and pass the others on to its team.

        Returns this actor's reply and those of the members that reply soon. A message that comes twice in one
        exchange, from a leader and then from the master, runs once.
        """
        forwarded = [
            self._team[member].handle.remote(exchange_number, member, {member: message})
            for member, message in messages.items()
            if member != worker
        ]
        if exchange_number > self._last_exchange_number:
            self._last_exchange_number = exchange_number
            self._last_reply = b""
            self._last_reply = self._host.handle(messages[worker])
        replies = {worker: self._last_reply}
        if forwarded:
            ready, _ = ray.wait(forwarded, num_returns=len(forwarded), timeout=SECONDS_FOR_TEAM)
            for reference in ready:
                try:
                    replies |= ray.get(reference)
                except ray.exceptions.RayError:
                    continue  # the master asks that member again, and finds out
        return replies


def cause_of_loss(error: Exception) -> str:
    """Return what Ray's error says happened to a worker, as words that follow "A worker"."""
    if isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error):
        return "ran out of memory"
    if "node has died" in str(error).lower():
        return "was lost with its node"
    return "died"


class ActorGroup:
    """Keeps a fixed number of Ray actors running. Each gets a worker id that is never used again."""

    def __init__(self, workers: int | None, max_workers: int, deadline: float) -> None:
        """Start the actors and wait for them.

        If `workers` is None, one is asked for on each free CPU, and any number above zero will do. Raises
        TimeoutError if the deadline passes first.
        """
        wanted = workers or max(int(ray.available_resources().get("CPU", 0)), 1)
        self._target_size = min(wanted, max_workers)
        check_capacity(self._target_size)
        self._start_timeout = seconds_setting("SCENARIST_START_SECONDS") or SECONDS_TO_START
        self._actor_class: Any = ray.remote(num_cpus=1, max_restarts=0, scheduling_strategy="SPREAD")(_Worker)
        self._new_ids = count()
        self._start_errors: list[str] = []  # since the last actor that did start
        self._starting: dict[Any, Any] = {}  # actor handles, by the reference to their call of `identify`
        self.actors: dict[int, Any] = {}  # the handles of the running actors, by worker
        self.locations: dict[int, ProcessLocation] = {}
        try:
            self._wait_for(self._target_size, deadline)
            required = self._target_size if workers else 1
            if len(self.actors) < required:
                raise ClusterError(
                    f"Ray started {len(self.actors)} of {self._target_size} workers{self._diagnosis()}"
                )
        except BaseException:
            self.close()
            raise

    def kill(self, worker: int) -> None:
        """Remove a worker from the group, and end its actor if that is still running."""
        del self.locations[worker]
        ray.kill(self.actors.pop(worker))

    def replenish(self, seconds: float = 0.0) -> None:
        """Ask Ray for as many actors as are missing, and admit those that are ready within this time."""
        if not self._failed_too_often():
            for _ in range(self._target_size - len(self.actors) - len(self._starting)):
                actor = self._actor_class.remote()
                self._starting[actor.identify.remote()] = actor
        if not self._starting:
            return
        references = list(self._starting)
        first_ready, _ = ray.wait(references, timeout=seconds)
        if first_ready:
            all_ready, _ = ray.wait(references, num_returns=len(references), timeout=0)
            for reference in all_ready:
                self._admit(reference)

    def wait_for_one(self) -> None:
        """Wait for a replacement after every worker was lost, and raise an error if none comes."""
        self._wait_for(1, math.inf)
        if not self.actors:
            raise PoolError(f"every worker was lost, and Ray started no other{self._diagnosis()}")

    def close(self) -> None:
        """End all the actors, including those that are still starting."""
        actors = [*self.actors.values(), *self._starting.values()]
        self.actors = {}
        self._starting = {}
        for actor in actors:
            ray.kill(actor)

    def _failed_too_often(self) -> bool:
        """Return whether so many starts in a row have failed that no more are tried."""
        return len(self._start_errors) >= MAX_FAILED_STARTS * self._target_size

    def _wait_for(self, workers: int, deadline: float) -> None:
        """Wait until this many workers run, or until no more seem to be coming."""
        running = len(self.actors)
        last_arrival = time.monotonic()
        while len(self.actors) < workers and time.monotonic() < last_arrival + self._start_timeout:
            if time.monotonic() > deadline:
                raise TimeoutError
            if self._failed_too_often() and not self._starting:
                return
            self.replenish(SECONDS_BETWEEN_START_POLLS)
            if len(self.actors) > running:
                running = len(self.actors)
                last_arrival = time.monotonic()

    def _admit(self, identification: Any) -> None:
        """Add the actor whose call of `identify` has ended to the group, or record why it did not start."""
        try:
            location, its_version = ray.get(identification)
        except ray.exceptions.RayError as error:
            last_line = str(error).strip().rpartition("\n")[2]
            self._start_errors.append(last_line)
            ray.kill(self._starting.pop(identification))
            return
        if its_version != version("scenarist"):
            raise ClusterError(f"a worker has Scenarist {its_version}, but this is {version('scenarist')}")
        self._start_errors = []
        worker = next(self._new_ids)
        self.actors[worker] = self._starting.pop(identification)
        self.locations[worker] = location

    def _diagnosis(self) -> str:
        """Return the end of an error message, which suggests why workers did not start."""
        if self._start_errors:
            return f"; is Scenarist installed on every node? The last failure was: {self._start_errors[-1]}"
        return f" in {self._start_timeout:g} s; are its CPUs busy? SCENARIST_START_SECONDS allows more time"
