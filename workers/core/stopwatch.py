"""Where a run's time goes, on the master's clock."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The seconds of each activity, in the stopwatch that is running. It is None within a `timed` activity.
_running: ContextVar[dict[str, float] | None] = ContextVar("stopwatch", default=None)


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a table that collects the seconds of each `timed` activity within this context."""
    seconds: dict[str, float] = {}
    token = _running.set(seconds)
    try:
        yield seconds
    finally:
        _running.reset(token)


@contextmanager
def timed(activity: str) -> Iterator[None]:
    """Count the time in this context as an activity. Activities within it count as part of it."""
    seconds = _running.get()
    token = _running.set(None)  # so that nested activities are not counted twice
    started = time.monotonic()
    try:
        yield
    finally:
        _running.reset(token)
        if seconds is not None:
            seconds[activity] = seconds.get(activity, 0.0) + time.monotonic() - started
