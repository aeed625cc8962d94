"""The commands under `scenarist job`, which run solves inside a Ray cluster."""

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scenarist.cli.arguments import Json, Maximize, Problem, ReportFile, ResultFile, with_options
from scenarist.master.run.options import DECLARED, Options
from scenarist.reports.messages import NOT_SOLVED, SOLVED, plain_messages, quote_if_unprintable

if TYPE_CHECKING:
    from scenarist.jobs.client import Job, Jobs

app = typer.Typer(help="Run solves inside a Ray cluster.", no_args_is_help=True)

Url = Annotated[str, typer.Option("--address", help="The URL of the cluster's Ray dashboard.")]
Id = Annotated[str, typer.Argument(help="What `submit` printed.")]


def _jobs(url: str) -> "Jobs":
    """Return the client of a cluster. It is imported only now, so that --help starts at once."""
    from scenarist.jobs.client import Jobs

    return Jobs(url)


@app.command()
@with_options(name for name in DECLARED if name != "address")
def submit(
    path: Problem,
    url: Url,
    options: Options,
    name: Annotated[str | None, typer.Option(help="A label for the job.")] = None,
    as_json: Json = False,
    maximize: Maximize = False,
) -> None:
    """Ship a problem and start solving it. Prints the job's id; the job needs no client."""
    job = _jobs(url).submit(path, name, maximize=maximize, **options.given())
    print(json.dumps({"id": job}) if as_json else job)


@app.command()
def status(job: Id, url: Url, as_json: Json = False) -> None:
    """Say whether a job is pending, running, finished, stopped or failed."""
    with plain_messages():
        _show(_jobs(url).status(job), as_json)


@app.command()
def logs(
    job: Id,
    url: Url,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until the job ends.")] = False,
) -> None:
    """Print a job's progress and messages."""
    with plain_messages():
        jobs = _jobs(url)
        for line in jobs.follow(job) if follow else jobs.logs(job).split("\n")[:-1]:
            print(line, flush=True)


@app.command()
def stop(job: Id, url: Url, as_json: Json = False) -> None:
    """End a job, which keeps its best point so far as its result."""
    with plain_messages():
        _show(_jobs(url).stop(job), as_json)


@app.command()
def result(
    job: Id,
    url: Url,
    timeout: Annotated[float | None, typer.Option(help="Wait no more than this many seconds.")] = None,
    as_json: Json = False,
    output: ResultFile = None,
    report: ReportFile = None,
) -> None:
    """Wait for a job to end, and print its result as `solve` does."""
    with plain_messages():
        from scenarist.cli import export

        export.check_destinations({"--output": output, "--report": report})
        try:
            job_result = _jobs(url).result(job, timeout)
        except TimeoutError as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(NOT_SOLVED) from None
        export.deliver(job_result, as_json, output, None, report, job)
    raise typer.Exit(SOLVED if job_result.status == "solved" else NOT_SOLVED)


@app.command("list")
def list_jobs(url: Url, as_json: Json = False) -> None:
    """List the cluster's Scenarist jobs, oldest first."""
    with plain_messages():
        jobs = _jobs(url).list()
        if as_json:
            print(json.dumps([_record(job) for job in jobs]))
        elif jobs:
            print("\n".join(_line(job) for job in jobs))
        else:
            print("No jobs.")


def _show(job: "Job", as_json: bool) -> None:
    """Print a job's state and message."""
    print(json.dumps(_record(job)) if as_json else f"{_line(job)}\n{job.message}".strip())


def _record(job: "Job") -> dict[str, Any]:
    """Return a job as JSON values."""
    return asdict(job) | {"submitted": job.submitted.isoformat(timespec="seconds")}


def _line(job: "Job") -> str:
    """Return a job as one line of a list."""
    when = f"{job.submitted.astimezone():%Y-%m-%d %H:%M}"
    return f"{job.id}  {job.state:8}  {when}  {job.seconds:7.0f} s  {quote_if_unprintable(job.name)}"
