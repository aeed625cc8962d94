"""Ray actors that host shards, on the Ray to which this process is connected."""

import math
import time
from typing import Any

import ray

from scenarist.workers.pool.base import PoolError
from scenarist.workers.pool.remote import ShardHost

SECONDS_TO_START = 120.0
MOST_CALLED_DIRECTLY = 16


class _Host(ShardHost):
    def __init__(self) -> None:
        super().__init__()
        self._team: list[Any] = []

    def lead(self, team: list[Any]) -> None:
        self._team = team

    def handle_with_team(self, messages: list[bytes]) -> list[bytes]:
        """The first message is for this host, and the others for its team."""
        waiting = [
            member.handle.remote(message) for member, message in zip(self._team, messages[1:], strict=False)
        ]
        return [self.handle(messages[0]), *ray.get(waiting)]


def team_size(workers: int) -> int:
    """Each call costs its sender a fixed time, so many workers are reached through √N team leaders."""
    return 1 if workers <= MOST_CALLED_DIRECTLY else math.ceil(math.sqrt(workers))


class RayActors:
    def __init__(self, workers: int | None, most: int, deadline: float) -> None:
        cpus = int(ray.cluster_resources().get("CPU", 0))
        free = int(ray.available_resources().get("CPU", 0))
        self.size = min(workers or max(free, 1), most)
        if self.size > cpus > 0:
            raise PoolError(f"{self.size} workers were asked for, but the Ray cluster has {cpus} CPUs")
        host: Any = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(_Host)
        self._actors = [host.remote() for _ in range(self.size)]
        try:
            waiting = [actor.__ray_ready__.remote() for actor in self._actors]
            patience = min(SECONDS_TO_START, max(deadline - time.monotonic(), 0.0))
            ready, pending = ray.wait(waiting, num_returns=self.size, timeout=patience)
            if pending and patience < SECONDS_TO_START:
                raise TimeoutError
            if pending:
                raise PoolError(
                    f"Ray started {len(ready)} of {self.size} workers in {patience:.0f} s; are its CPUs busy?"
                )
            self._team = team = team_size(self.size)
            leaders = range(0, self.size, team)
            _results([self._actors[i].lead.remote(self._actors[i + 1 : i + team]) for i in leaders])
        except BaseException:
            self.close()
            raise

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        team, leaders = self._team, range(0, len(messages), self._team)
        answers = _results([self._actors[i].handle_with_team.remote(messages[i : i + team]) for i in leaders])
        return [answer for gathered in answers for answer in gathered]

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        self._actors = []


def _results(references: list[Any]) -> list[Any]:
    try:
        return list(ray.get(references))
    except ray.exceptions.RayError as error:
        raise PoolError(f"a Ray worker was lost: {error}") from None
