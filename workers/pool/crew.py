"""The Ray actors of one pool: starting them, and replacing those that are lost."""

import os
import time
from importlib.metadata import version
from itertools import count
from typing import Any

import ray

from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.hangs import Place
from scenarist.workers.pool.host import ShardHost
from scenarist.workers.pool.settings import seconds_setting

SECONDS_TO_START = 60.0  # in which no further worker has arrived
SECONDS_FOR_TEAM = 2.0
MAX_FAILED_STARTS = 3  # in a row, for each worker wanted


class _Worker:
    def __init__(self) -> None:
        self._host, self._serial, self._answer = ShardHost(), -1, b""
        self._team: dict[int, Any] = {}

    def introduce(self) -> tuple[Place, str]:
        return Place(ray.get_runtime_context().get_node_id(), os.getpid()), version("scenarist")

    def lead(self, team: dict[int, Any]) -> None:
        self._team = team

    def handle(self, serial: int, host: int, messages: dict[int, bytes]) -> dict[int, bytes]:
        """Its own answer, and those of its team that come soon. A message that comes twice runs once."""
        waiting = {
            self._team[member].handle.remote(serial, member, {member: message}): member
            for member, message in messages.items()
            if member != host
        }
        if serial > self._serial:
            self._serial, self._answer = serial, b""
            self._answer = self._host.handle(messages[host])
        answers = {host: self._answer}
        if waiting:
            for ready in ray.wait(list(waiting), num_returns=len(waiting), timeout=SECONDS_FOR_TEAM)[0]:
                try:
                    answers |= ray.get(ready)
                except ray.exceptions.RayError:
                    continue  # the master asks again, and finds out
        return answers


def join_cluster(workers: int) -> None:
    """For a job's master, whose environment names the cluster."""
    ray.init(log_to_driver=False, logging_level="warning")
    check_capacity(workers)


def check_capacity(workers: int) -> None:
    """Refuses at once what the cluster cannot give, unless it has been given time to grow."""
    cpus = int(ray.cluster_resources().get("CPU", 0))
    if workers > cpus and not seconds_setting("SCENARIST_START_SECONDS"):
        raise ClusterError(
            f"each of {workers} workers needs a CPU, but the Ray cluster has {cpus} CPUs; "
            "if it scales up on demand, set SCENARIST_START_SECONDS to the time that takes"
        )


def cause_of(error: Exception) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error):
        return "ran out of memory"
    return "was lost with its node" if "node has died" in str(error).lower() else "died"


class Crew:
    def __init__(self, workers: int | None, most: int, deadline: float) -> None:
        self._wanted = min(workers or max(int(ray.available_resources().get("CPU", 0)), 1), most)
        check_capacity(self._wanted)
        self._patience = seconds_setting("SCENARIST_START_SECONDS") or SECONDS_TO_START
        self._class: Any = ray.remote(num_cpus=1, max_restarts=0, scheduling_strategy="SPREAD")(_Worker)
        self._numbers, self._failures = count(), list[str]()
        self._recruits: dict[Any, Any] = {}  # by the reference to their introduction
        self.actors: dict[int, Any] = {}
        self.places: dict[int, Place] = {}
        try:
            self._wait_for(self._wanted, deadline)
            if len(self.actors) < (self._wanted if workers else 1):
                raise ClusterError(
                    f"Ray started {len(self.actors)} of {self._wanted} workers{self._excuse()}"
                )
        except BaseException:
            self.close()
            raise

    def dismiss(self, host: int) -> None:
        del self.places[host]
        ray.kill(self.actors.pop(host))

    def replenish(self, seconds: float = 0.0) -> None:
        """Asks for as many workers as are missing, and admits those that are ready within this time."""
        if len(self._failures) < MAX_FAILED_STARTS * self._wanted:
            for _ in range(self._wanted - len(self.actors) - len(self._recruits)):
                actor = self._class.remote()
                self._recruits[actor.introduce.remote()] = actor
        if self._recruits and ray.wait(list(self._recruits), timeout=seconds)[0]:
            for ready in ray.wait(list(self._recruits), num_returns=len(self._recruits), timeout=0)[0]:
                self._admit(ready)

    def wait_for_one(self) -> None:
        self._wait_for(1, float("inf"))
        if not self.actors:
            raise PoolError(f"every worker was lost, and Ray started no other{self._excuse()}")

    def close(self) -> None:
        actors, self.actors, self._recruits = [*self.actors.values(), *self._recruits.values()], {}, {}
        for actor in actors:
            ray.kill(actor)

    def _wait_for(self, workers: int, deadline: float) -> None:
        present, since = len(self.actors), time.monotonic()
        while len(self.actors) < workers and time.monotonic() < since + self._patience:
            if time.monotonic() > deadline:
                raise TimeoutError
            if len(self._failures) >= MAX_FAILED_STARTS * self._wanted and not self._recruits:
                return
            self.replenish(0.5)
            if len(self.actors) > present:
                present, since = len(self.actors), time.monotonic()

    def _admit(self, introduction: Any) -> None:
        try:
            place, theirs = ray.get(introduction)
        except ray.exceptions.RayError as error:
            self._failures.append(str(error).strip().rpartition("\n")[2])
            ray.kill(self._recruits.pop(introduction))
            return
        if theirs != version("scenarist"):
            raise ClusterError(f"a worker has Scenarist {theirs}, but this is {version('scenarist')}")
        host, self._failures = next(self._numbers), []
        self.actors[host], self.places[host] = self._recruits.pop(introduction), place

    def _excuse(self) -> str:
        if self._failures:
            return f"; is Scenarist installed on every node? The last failure was: {self._failures[-1]}"
        return f" in {self._patience:g} s; are its CPUs busy? SCENARIST_START_SECONDS allows more time"
