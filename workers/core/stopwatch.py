"""Where a run's time goes, on the master's clock."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_running: ContextVar[dict[str, float] | None] = ContextVar("stopwatch", default=None)


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """The seconds of each activity within this context."""
    token = _running.set(seconds := dict[str, float]())
    try:
        yield seconds
    finally:
        _running.reset(token)


@contextmanager
def timed(activity: str) -> Iterator[None]:
    """Activities within this one count as part of it."""
    seconds, token, started = _running.get(), _running.set(None), time.monotonic()
    try:
        yield
    finally:
        _running.reset(token)
        if seconds is not None:
            seconds[activity] = seconds.get(activity, 0.0) + time.monotonic() - started
