"""Ray actors that host shards, on the Ray to which this process is connected."""

import time
from typing import Any

import ray

from scenarist.workers.pool.base import PoolError
from scenarist.workers.pool.remote import ShardHost

SECONDS_TO_START = 120.0


class RayActors:
    def __init__(self, workers: int | None, most: int, deadline: float) -> None:
        cpus = int(ray.cluster_resources().get("CPU", 0))
        free = int(ray.available_resources().get("CPU", 0))
        self.size = min(workers or max(free, 1), most)
        if self.size > cpus > 0:
            raise PoolError(f"{self.size} workers were asked for, but the Ray cluster has {cpus} CPUs")
        host: Any = ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(ShardHost)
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
            _results(ready)
        except BaseException:
            self.close()
            raise

    def exchange(self, messages: list[bytes]) -> list[bytes]:
        return _results(
            [actor.handle.remote(message) for actor, message in zip(self._actors, messages, strict=False)]
        )

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        self._actors = []


def _results(references: list[Any]) -> list[Any]:
    try:
        return list(ray.get(references))
    except ray.exceptions.RayError as error:
        raise PoolError(f"a Ray worker was lost: {error}") from None
