"""Holds a library call to a deadline that it cannot keep by itself.

The call runs in a forked process, which is ended when the time is up. That is safe on Linux only, so
elsewhere the call runs to its end.
"""

import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing import Pipe
from typing import TypeVar

T = TypeVar("T")
CAN_END_CALLS = sys.platform == "linux"
LONGEST_WAIT = 1e6  # seconds that a pipe can be polled for; a later deadline counts as none
GRACE_SECONDS = 0.3  # in which a solver that stopped by itself can hand over its last iterate


def call_before(deadline: float, call: Callable[[], T]) -> T:
    """Return what the call returns, or raise what it raises, or raise TimeoutError soon after the deadline.

    A process that dies without an answer, as for lack of memory, gives a ChildProcessError.
    """
    seconds = max(deadline - time.monotonic(), 0.0) + GRACE_SECONDS
    if seconds > LONGEST_WAIT or not CAN_END_CALLS:
        return call()
    receiver, sender = Pipe(duplex=False)
    with receiver, sender:
        try:
            # Python warns that other threads' locks stay locked in the child, which needs none of them.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            return call()
        if child == 0:
            try:
                # The alarm ends a child whose parent was killed before it could do so.
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(math.ceil(seconds) + 1)
                sender.send(call())
            except Exception as error:
                sender.send(error)
            finally:
                os._exit(0)
        sender.close()
        try:
            if not receiver.poll(seconds):
                raise TimeoutError
            answer: T | Exception = receiver.recv()
        except (EOFError, BrokenPipeError):
            raise ChildProcessError("the process ended without an answer") from None
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if isinstance(answer, Exception):
        raise answer
    return answer
