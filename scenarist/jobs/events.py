"""What a job tells its client. Ray returns only a job's log, so events are marked lines in it."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

ACCEPTED = "accepted"  # the cluster suits the job
SOLVING = "solving"  # the problem has been read
RESULT = "result"  # its content is `Result.to_dict()`
BAD_INPUT = "bad input"  # its content is the message of an `InputError`
FAILURE = "failure"  # its content is the message of a `PoolError`


class JobLog(NamedTuple):
    """A job's log, split into its text for people and its events."""

    text: str
    events: dict[str, Any]  # the content of each, by its name

    @property
    def last_line(self) -> str:
        """The last line of the text that is not blank."""
        return self.text.strip().rpartition("\n")[2]


def event_line(job_id: str, name: str, content: Any = None) -> str:
    """Return the line that a job prints to send an event."""
    return _marker(job_id) + json.dumps([name, content], allow_nan=False)


def parse_log(job_id: str, output: str, ended: bool) -> JobLog:
    """Take the events out of a job's output. Until it has `ended`, an unfinished last line is left out."""
    *lines, unfinished = output.split("\n")
    if ended and not output.endswith("\n"):
        lines.append(unfinished)
    texts = []
    events = {}
    for line in lines:
        text, marker, event = line.partition(_marker(job_id))
        if marker:
            with suppress(ValueError):  # the job was killed as it wrote
                name, content = json.loads(event)
                events[name] = content
        if text or not marker:
            texts.append(text + "\n")
    return JobLog("".join(texts), events)


def _marker(job_id: str) -> str:
    return f"#{job_id} "
