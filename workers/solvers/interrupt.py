"""Keeps Ctrl-C working while a compiled solver runs."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Value = TypeVar("Value")
SECONDS_TO_STOP = 5.0  # that a cancelled solver is given to return
LONG_SOLVE_ENTRIES = 50_000  # programs with fewer matrix entries end before a user would notice


def run_interruptibly(solve: Callable[[threading.Event], Value]) -> Value:
    """Run `solve` on another thread, and return its result.

    On Ctrl-C the event that it was given is set, and it is expected to return soon.
    """
    cancelled = threading.Event()
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(solve(cancelled))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    try:
        thread.start()
        return future.result()
    except KeyboardInterrupt:
        cancelled.set()
        thread.join(SECONDS_TO_STOP)
        raise
