"""Solves a convex program that need not end at a vertex, nor more exactly than to a given gap.

On large block-structured programs, interior-point solvers are usually far quicker than the simplex method. So
they come first here, each with part of the time. Their answers are checked as those of `continuous` are.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from scenarist.problems.core.program import Program
from scenarist.workers.core.deadline import CAN_END_CALLS, LONGEST_WAIT
from scenarist.workers.solvers.continuous import (
    is_exact,
    solve_before,
    solve_continuous,
    verify_solution,
    without_huge_bounds,
)
from scenarist.workers.solvers.interior_point import solve_by_clarabel, solve_by_piqp
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES
from scenarist.workers.solvers.solution import Solution

MIN_INTERIOR_ROWS = 2000  # an LP with fewer goes to the simplex method, which is quick and ends at a vertex
MAX_ROW_LENGTH = 100  # so does one with longer rows on average, whose factors would be dense
TIME_SHARE = 0.6  # of the time left, that one solver may take
SOLVER_GAP_SHARE = 0.1  # of the gap that is allowed, at which PIQP is told to stop


def solve_to_gap(program: Program, deadline: float, gap: float, relative_gap: float = 0.0) -> Solution:
    """Solve as `solve_continuous` does, but accept a duality gap within either of these limits."""
    best = Solution.empty("failed", program)
    relaxed = without_huge_bounds(program)
    work = 0
    for solve in _interior_point_solvers(relaxed, gap, relative_gap):
        now = time.monotonic()
        attempt = verify_solution(program, solve(now + TIME_SHARE * (deadline - now)))
        work += attempt.work
        allowed = max(gap, relative_gap * abs(attempt.value))
        if is_exact(attempt) or attempt.duality_gap <= allowed < math.inf:
            return replace(attempt, outcome="optimal", work=work)
        if attempt.value < best.value:
            best = attempt
        if attempt.outcome in ("infeasible", "unbounded"):  # which `solve_continuous` can prove
            break
    last = solve_continuous(program, deadline)
    if last.outcome in ("time_limit", "failed") and best.value < last.value:
        last = replace(best, outcome=last.outcome)
    return replace(last, work=work + last.work)


def _interior_point_solvers(
    program: Program, gap: float, relative_gap: float
) -> Iterator[Callable[[float], Solution]]:
    """Yield the solvers that suit a program, in order of preference, each as a function of its deadline."""
    suits_simplex = program.m < MIN_INTERIOR_ROWS or program.matrix.nnz > MAX_ROW_LENGTH * program.m
    if program.has_crossed_bounds or (suits_simplex and not program.quadratic):
        return
    piqp = partial(solve_by_piqp, gap=SOLVER_GAP_SHARE * gap, relative_gap=SOLVER_GAP_SHARE * relative_gap)
    if program.matrix.nnz <= LONG_SOLVE_ENTRIES:
        yield lambda deadline: solve_before(deadline, piqp, program)
    elif CAN_END_CALLS:  # a finite deadline puts PIQP in a process of its own, which Ctrl-C can end
        yield lambda deadline: solve_before(min(deadline, time.monotonic() + LONGEST_WAIT / 2), piqp, program)
    yield lambda deadline: solve_before(deadline, partial(solve_by_clarabel, deadline=deadline), program)
