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
from typing import TYPE_CHECKING, Any, Literal, NamedTuple
from urllib.parse import quote

from scenarist.jobs import events
from scenarist.jobs.dashboard import Dashboard, token_file
from scenarist.jobs.package import START_SCRIPT, build_archive
from scenarist.master.families import checked_options, family_of
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import ClusterError, PoolError
from scenarist.workers.pool.settings import seconds_setting

if TYPE_CHECKING:
    from scenarist.api import Problem
    from scenarist.master.run.result import Result

JobState = Literal["pending", "running", "finished", "stopped", "failed"]
OptionValue = str | float | PathLike[str] | None  # of an option of `solve`; integers and flags are included

SECONDS_TO_START = 60.0  # after which a job that has not begun is withdrawn
SECONDS_TO_STOP = 30  # that Ray gives a stopped job to save its result, before it kills the job
# The pause between two polls, in seconds, grows with the time waited so far.
SHORTEST_PAUSE = 0.2
LONGEST_PAUSE = 2.0
PAUSE_PER_SECOND_WAITED = 0.05

_FORWARDED_SETTINGS = ("SCENARIST_START_SECONDS", "SCENARIST_HUNG_SECONDS")  # from the client's environment
_NAME_KEY = "scenarist_name"  # in the metadata of Scenarist's jobs, and of no others
_STATE_OF_RAY_STATUS: dict[str, JobState] = {
    "PENDING": "pending",
    "RUNNING": "running",
    "SUCCEEDED": "finished",
    "STOPPED": "stopped",
}

_RayRecord = dict[str, Any]  # what Ray's Jobs API says about one job


@dataclass(frozen=True)
class Job:
    """The state of one job at the time of asking. A finished job has a result, which need not be solved."""

    id: str
    name: str
    state: JobState
    submitted: datetime
    seconds: float  # from its submission until its end, or until now
    message: str = ""  # from `status` and `stop`: the outcome, the failure, or the last line of the log

    @property
    def ended(self) -> bool:
        """Whether the job is finished, stopped or failed."""
        return self.state not in ("pending", "running")


class _RecordAndLog(NamedTuple):
    """All that the cluster knows about one job."""

    record: _RayRecord
    log: events.JobLog


class Jobs:
    """The jobs of the Ray cluster whose dashboard is at `address`. The token is found as Ray finds it.

    Wherever a method takes a `job`, that is the id which `submit` returned.
    """

    def __init__(self, address: str) -> None:
        self._dashboard = Dashboard(address)

    def submit(
        self,
        problem: Problem | str | PathLike[str],
        name: str | None = None,
        *,
        maximize: bool = False,
        **options: OptionValue,
    ) -> str:
        """Send a problem or its files to the cluster, and return the job's id once the problem is read there.

        The options are those of `solve`, and `maximize` is that of `read`. `checkpoint` is an absolute path
        on the cluster's head.
        """
        source: Problem | Path
        if isinstance(problem, str | PathLike):
            source = Path(problem)
        else:
            family_of(problem)  # raises an error if this is no problem
            if maximize:
                raise InputError(
                    "maximize: applies only to files; a problem that is already built has its sense"
                )
            source = problem
        job = f"scenarist-{secrets.token_hex(6)}"
        request = {"job": job, "options": _checked_job_options(options), "maximize": bool(maximize)}
        archive = build_archive(source, request, token_file())
        self._dashboard.check_version()
        self._launch(job, str(name or _default_name(source)), archive)
        self._await_start(job)
        return job

    def status(self, job: str) -> Job:
        """Return a job's state, with its outcome, its failure, or its last line of progress."""
        record, log = self._fetch(job)
        result = log.events.get(events.RESULT)
        if result:
            message = f"{result['status']}. {result['message']}"
        elif _has_ended(record):
            message = str(_failure(record, log))
        else:
            message = log.last_line.strip()
        return _job_from(record, message)

    def list(self) -> builtins.list[Job]:
        """Return Scenarist's jobs on this cluster, oldest first."""
        self._dashboard.check_version()
        records = self._dashboard.request("GET", "/api/jobs/") or []
        jobs = [_job_from(record) for record in records if _is_scenarist_job(record)]
        return sorted(jobs, key=lambda job: job.submitted)

    def logs(self, job: str) -> str:
        """Return all that a job has printed so far."""
        return self._fetch(job).log.text

    def follow(self, job: str) -> Iterator[str]:
        """Yield the lines of a job's log as they come, until the job ends."""
        characters_seen = 0
        for _ in _poll_for(math.inf):
            record, log = self._fetch(job)
            yield from log.text[characters_seen:].split("\n")[:-1]
            characters_seen = len(log.text)
            if _has_ended(record):
                return

    def stop(self, job: str) -> Job:
        """End a job as Ctrl-C would: it saves its checkpoint, and its best point so far is its result."""
        if not _has_ended(self._fetch_record(job)):
            self._dashboard.request("POST", f"{_route(job)}/stop")
        self._await_end(job, 1.5 * SECONDS_TO_STOP)
        return self.status(job)

    def result(self, job: str, timeout: float | None = None) -> Result:
        """Wait for a job to end and return its result, which has no `recourse`.

        Raises TimeoutError if the job is still going after `timeout` seconds.
        """
        from scenarist.reports.stored import result_from_dict

        if not self._await_end(job, math.inf if timeout is None else timeout):
            raise TimeoutError(f"job {job} has not ended yet")
        record, log = self._fetch(job)
        if events.RESULT not in log.events:
            raise _failure(record, log)
        return result_from_dict(log.events[events.RESULT])

    def _launch(self, job: str, name: str, archive: bytes) -> None:
        """Upload a job's archive, and ask Ray to run the start script in it."""
        if self._dashboard.request("PUT", f"/api/packages/gcs/{job}.zip", upload=archive) is None:
            raise ClusterError(f"the cluster at {self._dashboard.url} takes no uploads")
        environment = {"RAY_JOB_STOP_WAIT_TIME_S": str(SECONDS_TO_STOP)}
        for setting in _FORWARDED_SETTINGS:
            seconds = seconds_setting(setting)
            if seconds:
                environment[setting] = str(seconds)
        submission = {
            "submission_id": job,
            "entrypoint": f"exec sh {START_SCRIPT}",
            "runtime_env": {"working_dir": f"gcs://{job}.zip", "env_vars": environment},
            "metadata": {_NAME_KEY: name},
        }
        self._dashboard.request("POST", "/api/jobs/", submission)

    def _fetch_record(self, job: str) -> _RayRecord:
        record = self._dashboard.request("GET", _route(job))
        if not isinstance(record, dict) or not _is_scenarist_job(record):
            raise InputError(f"the cluster at {self._dashboard.url} has no Scenarist job {job!r}")
        return record

    def _fetch(self, job: str) -> _RecordAndLog:
        """Return a job's record and log. The record is read first, so that an ended job's log is whole."""
        record = self._fetch_record(job)
        answer = self._dashboard.request("GET", f"{_route(job)}/logs") or {}
        log = events.parse_log(record["submission_id"], answer.get("logs") or "", _has_ended(record))
        return _RecordAndLog(record, log)

    def _await_end(self, job: str, seconds: float) -> bool:
        """Wait at most this long for a job to end, and return whether it has."""
        return any(_has_ended(self._fetch_record(job)) for _ in _poll_for(seconds))

    def _await_start(self, job: str) -> None:
        """Wait until a job is solving, so that `submit` raises any trouble with the cluster or the input."""
        seconds = seconds_setting("SCENARIST_START_SECONDS") or SECONDS_TO_START
        accepted = False
        for _ in _poll_for(seconds):
            record, log = self._fetch(job)
            if events.RESULT in log.events:
                return
            if _has_ended(record) or events.BAD_INPUT in log.events or events.FAILURE in log.events:
                error = _failure(record, log)
                raise error if isinstance(error, InputError) else ClusterError(str(error))
            if events.SOLVING in log.events:
                return
            accepted = events.ACCEPTED in log.events
        if not accepted:  # an accepted job merely has a problem that is slow to read
            self._dashboard.request("POST", f"{_route(job)}/stop")
            raise ClusterError(
                f"the cluster did not start job {job} within {seconds:g} s, so it was withdrawn"
            )


def _poll_for(seconds: float) -> Iterator[None]:
    """Yield at once, and again after each pause until this many seconds have passed."""
    started = time.monotonic()
    while True:
        yield
        waited = time.monotonic() - started
        if waited >= seconds:
            return
        time.sleep(min(SHORTEST_PAUSE + PAUSE_PER_SECOND_WAITED * waited, LONGEST_PAUSE, seconds - waited))


def _route(job: object) -> str:
    """Return the path of a job in Ray's API."""
    return f"/api/jobs/{quote(str(job), safe='')}"


def _default_name(source: Problem | Path) -> str:
    return source.resolve().name if isinstance(source, Path) else str(source)


def _checked_job_options(keywords: dict[str, OptionValue]) -> dict[str, Any]:
    """Return the given options as JSON values, or raise an error if one is wrong or cannot apply to a job."""
    allowed = {field.name for field in fields(Options)} - {"address"}
    for name in keywords:
        if name not in allowed:
            raise InputError(f"{name}: is not an option of a job")
    options = checked_options(keywords)
    if options.checkpoint and not PurePosixPath(options.checkpoint).is_absolute():
        raise InputError(
            "checkpoint: expected an absolute path on the cluster, since a job's own folder is temporary"
        )
    return {name: getattr(options, name) for name in keywords}


def _is_scenarist_job(record: _RayRecord) -> bool:
    return _NAME_KEY in (record.get("metadata") or {})


def _has_ended(record: _RayRecord) -> bool:
    return _job_from(record).ended


def _job_from(record: _RayRecord, message: str = "") -> Job:
    """Return the job that Ray's record describes. Ray gives times in milliseconds since 1970."""
    start = (record.get("start_time") or 0) / 1000
    end = record["end_time"] / 1000 if record.get("end_time") else time.time()
    return Job(
        id=record["submission_id"],
        name=record["metadata"][_NAME_KEY],
        state=_STATE_OF_RAY_STATUS.get(record["status"], "failed"),
        submitted=datetime.fromtimestamp(start, UTC),
        seconds=max(end - start, 0.0),
        message=message,
    )


def _failure(record: _RayRecord, log: events.JobLog) -> Exception:
    """Return the error that says why a job has no result."""
    if events.BAD_INPUT in log.events:
        return InputError(log.events[events.BAD_INPUT])
    if events.FAILURE in log.events:
        return PoolError(log.events[events.FAILURE])
    job = record["submission_id"]
    if record["status"] == "STOPPED":
        return PoolError(f"job {job} was stopped before it had a result")
    exit_code = record.get("driver_exit_code")
    if not exit_code:
        cause = (record.get("message") or "").strip()
    elif exit_code < 0:
        cause = f"its master was killed by signal {-exit_code}"
    else:
        cause = log.last_line
    return PoolError(f"job {job} ended with no result: {cause}")
