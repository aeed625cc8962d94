"""Holds a solver to a deadline that it cannot keep by itself.

PIQP has no time limit. Clarabel looks at its own only between iterations, and first orders and factorises the
matrix, which can take minutes. So these solves run in a forked process, which is ended when the time is up.
"""

import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing import Pipe

from scenarist.problems.program import Program
from scenarist.workers.solvers.solution import Solution

LEAST_SIZE = 1000  # variables and rows; a smaller program is solved quickly even if its factor is dense
LONGEST_WAIT = 1e6  # seconds that a pipe can be polled for; a later deadline counts as none
GRACE_SECONDS = 0.3  # in which a solver that stopped by itself can hand over its last iterate


def solve_before(deadline: float, solve: Callable[[Program], Solution], program: Program) -> Solution:
    """Return the solution, or an empty one with the outcome `time_limit` soon after the deadline."""
    may_fork = sys.platform == "linux"  # the system libraries of macOS do not survive a fork
    seconds_left = deadline - time.monotonic()
    if seconds_left > LONGEST_WAIT or program.n + program.m < LEAST_SIZE or not may_fork:
        return solve(program)
    receiver, sender = Pipe(duplex=False)
    with receiver, sender:
        try:
            # Python warns that other threads' locks stay locked in the child, which needs none of them.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            return solve(program)
        if child == 0:
            try:
                # The alarm ends a child whose parent was killed before it could do so.
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(math.ceil(max(seconds_left, 0.0) + GRACE_SECONDS) + 1)
                sender.send(solve(program))
            finally:
                os._exit(0)
        sender.close()
        try:
            if not receiver.poll(max(seconds_left, 0.0) + GRACE_SECONDS):
                return Solution.empty("time_limit", program)
            solution: Solution = receiver.recv()
            return solution
        except EOFError:  # the child failed, or ran out of memory
            return Solution.empty("failed", program)
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
