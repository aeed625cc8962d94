"""Submitting solves to a cluster, following them, and fetching their results."""

from __future__ import annotations

import builtins
import math
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from scenarist.jobs import events
from scenarist.jobs.package import START, package
from scenarist.jobs.server import Server, token_file
from scenarist.master.families import checked_options, family_of
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.settings import seconds_setting

if TYPE_CHECKING:
    from scenarist.api import Problem
    from scenarist.master.run.result import Result

SECONDS_TO_START, SECONDS_TO_STOP, LONGEST_PAUSE = 60.0, 30, 2.0
_STATES = {"PENDING": "pending", "RUNNING": "running", "SUCCEEDED": "finished", "STOPPED": "stopped"}
_NAME = "scenarist_name"  # in the metadata of our jobs, and of no others


@dataclass(frozen=True)
class Job:
    """`state` is pending, running, finished, stopped or failed. A finished job need not be solved."""

    id: str
    name: str
    state: str
    submitted: datetime
    seconds: float
    message: str = ""  # from `status` only: the outcome, the failure, or the last line of the log

    @property
    def ended(self) -> bool:
        return self.state not in ("pending", "running")


class Jobs:
    """The jobs of the Ray cluster whose dashboard is at `address`. The token is found as Ray finds it."""

    def __init__(self, address: str) -> None:
        self._server = Server(address)

    def submit(
        self,
        problem: Problem | str | PathLike[str],
        name: str | None = None,
        *,
        maximize: bool = False,
        **options: Any,
    ) -> str:
        """Ships a problem or its files, and returns the job's id once the cluster has started on it.

        The options are those of `solve`, and `maximize` is that of `read`. `checkpoint` is an absolute path
        on the cluster's head.
        """
        job, given = f"scenarist-{secrets.token_hex(6)}", _source(problem)
        if maximize and not isinstance(given, Path):
            raise InputError("maximize: applies only to files; a problem that is already built has its sense")
        task = {"job": job, "options": _checked(options), "maximize": bool(maximize)}
        archive = package(given, task, token_file())
        self._server.check_version()
        if self._server.ask("PUT", f"/api/packages/gcs/{job}.zip", data=archive) is None:
            raise ClusterError(f"the cluster at {self._server.url} takes no uploads")
        settings = {"RAY_JOB_STOP_WAIT_TIME_S": str(SECONDS_TO_STOP)}
        for setting in ("SCENARIST_START_SECONDS", "SCENARIST_HUNG_SECONDS"):
            settings |= {setting: str(seconds)} if (seconds := seconds_setting(setting)) else {}
        request = {
            "submission_id": job,
            "entrypoint": f"exec sh {START}",
            "runtime_env": {"working_dir": f"gcs://{job}.zip", "env_vars": settings},
            "metadata": {_NAME: str(name or (given.resolve().name if isinstance(given, Path) else given))},
        }
        self._server.ask("POST", "/api/jobs/", request)
        self._await_start(job)
        return job

    def status(self, job: str) -> Job:
        record, log = self._look(job)
        if result := log.events.get(events.RESULT):
            return _job(record, f"{result['status']}. {result['message']}")
        last = log.text.strip().rpartition("\n")[2].strip()
        return _job(record, str(_failure(record, log)) if _job(record).ended else last)

    def list(self) -> builtins.list[Job]:
        """Scenarist's jobs, oldest first."""
        self._server.check_version()
        records = self._server.ask("GET", "/api/jobs/") or []
        ours = (_job(record) for record in records if _NAME in (record.get("metadata") or {}))
        return sorted(ours, key=lambda job: job.submitted)

    def logs(self, job: str) -> str:
        return self._look(job)[1].text

    def follow(self, job: str) -> Iterator[str]:
        """The lines of the log as they come, until the job ends."""
        shown = 0
        for _ in _polls(math.inf):
            record, log = self._look(job)
            yield from log.text[shown:].split("\n")[:-1]
            shown = len(log.text)
            if _job(record).ended:
                return

    def stop(self, job: str) -> Job:
        """As Ctrl-C would: the job saves its checkpoint, and its best point so far is its result."""
        if not _job(self._record(job)).ended:
            self._server.ask("POST", f"/api/jobs/{quote(job, safe='')}/stop")
        self._wait(job, 1.5 * SECONDS_TO_STOP)
        return self.status(job)

    def result(self, job: str, timeout: float | None = None) -> Result:
        """Waits for the job to end, or raises TimeoutError. The result has no `recourse`."""
        from scenarist.reports.stored import result_from

        if not self._wait(job, math.inf if timeout is None else timeout):
            raise TimeoutError(f"job {job} has not ended yet")
        record, log = self._look(job)
        if events.RESULT not in log.events:
            raise _failure(record, log)
        return result_from(log.events[events.RESULT])

    def _record(self, job: str) -> dict[str, Any]:
        record = self._server.ask("GET", f"/api/jobs/{quote(str(job), safe='')}")
        if not isinstance(record, dict) or _NAME not in (record.get("metadata") or {}):
            raise InputError(f"the cluster at {self._server.url} has no Scenarist job {job!r}")
        return record

    def _look(self, job: str) -> tuple[dict[str, Any], events.Log]:
        """The state is read first, so that an ended job's log is whole."""
        record = self._record(job)
        log = (self._server.ask("GET", f"/api/jobs/{quote(job, safe='')}/logs") or {}).get("logs") or ""
        return record, events.parsed(record["submission_id"], log, _job(record).ended)

    def _wait(self, job: str, seconds: float) -> bool:
        return any(_job(self._record(job)).ended for _ in _polls(seconds))

    def _await_start(self, job: str) -> None:
        """So that what is wrong with the cluster or the input is an error of the submission."""
        seconds = seconds_setting("SCENARIST_START_SECONDS") or SECONDS_TO_START
        for _ in _polls(seconds):
            record, log = self._look(job)
            if events.RESULT in log.events:
                return
            if _job(record).ended or log.events.keys() & {events.BAD_INPUT, events.FAILURE}:
                error = _failure(record, log)
                raise error if isinstance(error, InputError) else ClusterError(str(error))
            if events.SOLVING in log.events:
                return
        if events.ACCEPTED not in log.events:  # if it is, the problem is merely long to read
            self._server.ask("POST", f"/api/jobs/{job}/stop")
            raise ClusterError(
                f"the cluster did not start job {job} within {seconds:g} s, so it was withdrawn"
            )


def _polls(seconds: float) -> Iterator[None]:
    """At least one."""
    started = time.monotonic()
    while True:
        yield
        if (waited := time.monotonic() - started) >= seconds:
            return
        time.sleep(min(0.2 + waited / 20, LONGEST_PAUSE, seconds - waited))


def _source(problem: object) -> object:
    if isinstance(problem, str | PathLike):
        return Path(problem)
    family_of(problem)
    return problem


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    for name in given.keys() - ({option.name for option in fields(Options)} - {"address"}):
        raise InputError(f"{name}: is not an option of a job")
    options = checked_options(given)
    if options.checkpoint and not PurePosixPath(options.checkpoint).is_absolute():
        raise InputError(
            "checkpoint: expected an absolute path on the cluster, since a job's own folder is temporary"
        )
    return {name: getattr(options, name) for name in given}


def _job(record: dict[str, Any], message: str = "") -> Job:
    started = (record.get("start_time") or 0) / 1000
    seconds = max((record.get("end_time") or 1000 * time.time()) / 1000 - started, 0.0)
    state, submitted = _STATES.get(record["status"], "failed"), datetime.fromtimestamp(started, UTC)
    return Job(record["submission_id"], record["metadata"][_NAME], state, submitted, seconds, message)


def _failure(record: dict[str, Any], log: events.Log) -> Exception:
    if events.BAD_INPUT in log.events:
        return InputError(log.events[events.BAD_INPUT])
    if events.FAILURE in log.events:
        return PoolError(log.events[events.FAILURE])
    if record["status"] == "STOPPED":
        return PoolError(f"job {record['submission_id']} was stopped before it had a result")
    code = record.get("driver_exit_code")
    cause = log.text.strip().rpartition("\n")[2] if code else (record.get("message") or "").strip()
    if code and code < 0:
        cause = f"its master was killed by signal {-code}"
    return PoolError(f"job {record['submission_id']} ended with no result: {cause}")
