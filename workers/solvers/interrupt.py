"""Keeps Ctrl-C working while a compiled solver runs."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Value = TypeVar("Value")
SECONDS_TO_STOP = 5.0
LONG_SOLVE_ENTRIES = 50_000  # programs with fewer entries end before a user would notice


def interruptibly(solve: Callable[[threading.Event], Value]) -> Value:
    """Run `solve` on a thread. On Ctrl-C its event is set, and it is expected to return soon."""
    cancelled, future = threading.Event(), Future[Value]()

    def work() -> None:
        try:
            future.set_result(solve(cancelled))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    try:
        thread.start()
        return future.result()
    except KeyboardInterrupt:
        cancelled.set()
        thread.join(SECONDS_TO_STOP)
        raise
