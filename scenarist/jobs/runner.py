"""A job's master. Ray runs it on the cluster's head, in the folder that the client packed."""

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
from scenarist.jobs.package import FOLDER, PICKLED, REQUEST
from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.problems.core.errors import InputError
from scenarist.reports import live
from scenarist.reports.messages import plain_messages
from scenarist.reports.stored import with_distribution
from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.shipping import unpack


def run(request: dict[str, Any]) -> None:
    def tell(name: str, content: Any = None) -> None:
        print(events.event_line(request["job"], name, content), flush=True)

    try:
        _check_versions(request)
        if (workers := request["options"].get("workers")) != 0:
            from scenarist.workers.pool.crew import join_cluster

            join_cluster(workers or 0)
        with sigterm_interrupts(), live.progress_display() as show:
            tell(events.ACCEPTED)
            problem = _problem(request)
            tell(events.SOLVING)
            result = api.solve(problem, callback=show, **request["options"])
            if result.status != "interrupted":  # Ray kills a stopped job that lingers
                result = with_distribution(result)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            print(result)
            tell(events.RESULT, result.to_dict())
    except (InputError, PoolError) as error:
        tell(events.BAD_INPUT if isinstance(error, InputError) else events.FAILURE, str(error))
        raise


def _check_versions(request: dict[str, Any]) -> None:
    if request["scenarist"] != version("scenarist"):
        raise ClusterError(
            f"the cluster has Scenarist {version('scenarist')}, but the client has {request['scenarist']}"
        )
    if request.get("python", own := list(sys.version_info[:2])) != own:
        theirs = ".".join(map(str, request["python"]))
        raise ClusterError(
            f"the cluster has Python {own[0]}.{own[1]}, but the problem was built in {theirs}; submit a file"
        )


def _problem(request: dict[str, Any]) -> Any:
    if "path" not in request:
        try:
            return unpack(Path(PICKLED).read_bytes(), ())
        except ImportError as error:
            raise ClusterError(f"the problem needs a library that the cluster lacks: {error}") from None
    os.chdir(FOLDER)
    return api.read(request["path"], request.get("maximize", False))


if __name__ == "__main__":
    # Nodes that share a disk each unpack Ray's folder anew when the job joins the cluster.
    with plain_messages(), tempfile.TemporaryDirectory(prefix="scenarist-job") as own:
        os.chdir(shutil.copytree(".", own, dirs_exist_ok=True))
        run(json.loads(Path(REQUEST).read_bytes()))
