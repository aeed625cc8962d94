"""Joins a Ray cluster for a job, and checks that a cluster has enough CPUs for the workers."""

import ray

from scenarist.workers.pool.base import ClusterError
from scenarist.workers.pool.settings import seconds_setting


def join_cluster(workers: int) -> None:
    """Connect a job's master to the cluster that its environment names, and check that the workers fit."""
    ray.init(log_to_driver=False, logging_level="warning")
    check_capacity(workers)


def check_capacity(workers: int) -> None:
    """Raise an error if the cluster has fewer CPUs than workers, unless it has been given time to grow."""
    cpus = int(ray.cluster_resources().get("CPU", 0))
    if workers > cpus and not seconds_setting("SCENARIST_START_SECONDS"):
        raise ClusterError(
            f"each of {workers} workers needs a CPU, but the Ray cluster has {cpus} CPUs; "
            "if it scales up on demand, set SCENARIST_START_SECONDS to the time that takes"
        )
