"""What a job tells its client. Ray returns only a job's log, so events are marked lines in it."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

ACCEPTED, SOLVING, RESULT, BAD_INPUT, FAILURE = "accepted", "solving", "result", "bad input", "failure"


class Log(NamedTuple):
    text: str  # without the events
    events: dict[str, Any]


def event_line(job: str, name: str, content: Any = None) -> str:
    return _marker(job) + json.dumps([name, content], allow_nan=False)


def parsed(job: str, log: str, ended: bool) -> Log:
    """While the job runs, a last line that is still being written is left out."""
    lines, events = list[str](), {}
    for line in (log + "\n" * (ended and not log.endswith("\n"))).split("\n")[:-1]:
        text, marker, event = line.partition(_marker(job))
        if marker:
            with suppress(ValueError):  # the job was killed as it wrote
                name, events[name] = json.loads(event)
        if text or not marker:
            lines.append(text + "\n")
    return Log("".join(lines), events)


def _marker(job: str) -> str:
    return f"#{job} "
