"""A job's master process. Ray runs it on the cluster's head, in the folder that the client packed."""

import json
import os
import shutil
import signal
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scenarist import api
from scenarist.jobs import events
from scenarist.jobs.package import PICKLED_PROBLEM, PROBLEM_FOLDER, REQUEST_FILE
from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.problems.core.errors import InputError
from scenarist.reports import live
from scenarist.reports.messages import plain_messages
from scenarist.reports.stored import add_distribution_unless_interrupted
from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.pickling import unpack


def run_job(request: dict[str, Any]) -> None:
    """Solve the problem that a client's request describes, and send each stage to the client as an event."""

    def send(event: str, content: Any = None) -> None:
        print(events.event_line(request["job"], event, content), flush=True)

    try:
        _check_versions(request)
        workers = request["options"].get("workers")
        if workers != 0:
            from scenarist.workers.pool.capacity import join_cluster

            join_cluster(workers or 0)
        with sigterm_interrupts(), live.progress_display() as show_iteration:
            send(events.ACCEPTED)
            problem = _load_problem(request)
            send(events.SOLVING)
            result = api.solve(problem, callback=show_iteration, **request["options"])
            if result.status != "interrupted":  # Ray kills a stopped job that lingers
                result = add_distribution_unless_interrupted(result)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a late stop must not cut the result short
            print(result)
            send(events.RESULT, result.to_dict())
    except InputError as error:
        send(events.BAD_INPUT, str(error))
        raise
    except PoolError as error:
        send(events.FAILURE, str(error))
        raise


def _check_versions(request: dict[str, Any]) -> None:
    """Raise an error if the client has another Scenarist, or pickled the problem in another Python."""
    if request["scenarist"] != version("scenarist"):
        raise ClusterError(
            f"the cluster has Scenarist {version('scenarist')}, but the client has {request['scenarist']}"
        )
    if "python" in request:
        on_cluster = f"{sys.version_info.major}.{sys.version_info.minor}"
        on_client = ".".join(map(str, request["python"]))
        if on_client != on_cluster:
            raise ClusterError(
                f"the cluster has Python {on_cluster}, but the problem was built in {on_client}; "
                "submit a file"
            )


def _load_problem(request: dict[str, Any]) -> api.Problem:
    """Return the job's problem, from its files or else from its pickle."""
    if "path" in request:
        os.chdir(PROBLEM_FOLDER)
        return api.read(request["path"], request.get("maximize", False))
    try:
        problem: api.Problem = unpack(Path(PICKLED_PROBLEM).read_bytes(), ())
    except ImportError as error:
        raise ClusterError(f"the problem needs a library that the cluster lacks: {error}") from None
    return problem


def main() -> None:
    """Run the job in the current folder, from a copy of that folder.

    Nodes that share a disk each unpack Ray's folder anew when the job joins the cluster.
    """
    with plain_messages(), tempfile.TemporaryDirectory(prefix="scenarist-job") as copy:
        shutil.copytree(".", copy, dirs_exist_ok=True)
        os.chdir(copy)
        run_job(json.loads(Path(REQUEST_FILE).read_bytes()))


if __name__ == "__main__":
    main()
