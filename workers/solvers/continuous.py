"""Solves any convex LP or QP, taking no solver's word for the outcome."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program, recession_bounds
from scenarist.workers.core import tolerances
from scenarist.workers.core.deadline import call_before
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.interior import PiqpModel, solve_by_clarabel
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES
from scenarist.workers.solvers.solution import Solution, dual_bound

MARGIN = 3 * tolerances.CUT_DEPTH  # rows of a barely infeasible program are widened by at most this much
ALWAYS_QUICK = 1000  # variables and rows; a smaller program is solved quickly even if its factor is dense


def solve_continuous(program: Program, deadline: float = math.inf) -> Solution:
    """`optimal` comes with a feasible x and a proven bound, `infeasible` with a Farkas ray in z, and
    `unbounded` with a direction of descent in x."""
    best = Solution.empty("failed", program)
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return replace(best, outcome="infeasible")
    work, posed, diagnosed = 0, [program], False
    for version in posed:
        for attempt in _attempts(version, deadline):
            found = checked(program, attempt)
            work += found.work
            if found.value - found.bound < best.value - best.bound or found.value < best.value == math.inf:
                best = found
            if is_exact(found) and attempt.outcome == "optimal":
                return replace(found, work=work)
            if attempt.outcome == "time_limit" or time.monotonic() > deadline:
                return replace(best, outcome="time_limit", work=work)
            if diagnosed or (attempt.outcome == "optimal" and math.isfinite(found.value - found.bound)):
                continue
            diagnosed = True
            breach, ray = least_breach(program, deadline)
            if breach > tolerances.CUT_DEPTH:
                return replace(best, outcome="infeasible", z=ray, work=work)
            if breach >= 0 and (direction := descent_direction(program, deadline)) is not None:
                return replace(best, outcome="unbounded", x=direction, work=work)
            # The least widening first: a master's point must still pass the subproblems' own test.
            posed += [
                _widened(program, margin)
                for margin in (min(MARGIN, breach + 2 * tolerances.SOLVER), MARGIN, 0.0)
            ]
            break
    return replace(best, outcome="optimal" if math.isfinite(best.value - best.bound) else "failed", work=work)


def _widened(program: Program, margin: float) -> Program:
    return replace(program, row_lower=program.row_lower - margin, row_upper=program.row_upper + margin)


def checked(program: Program, attempt: Solution) -> Solution:
    """The attempt with the value and the bound that its x and z prove."""
    refused = attempt.x.shape != (program.n,)  # as HiGHS does a matrix with huge entries
    if refused or not (np.isfinite(attempt.x).all() and np.isfinite(attempt.z).all()):
        return Solution.empty("failed", program)
    x = np.clip(attempt.x, program.lower, program.upper)
    value = math.inf
    if program.violation(x) <= tolerances.PRIMAL:
        activity = program.matrix @ x
        breach = np.abs(activity - np.clip(activity, program.row_lower, program.row_upper))
        value = program.objective(x) + float(np.abs(attempt.z) @ breach)
    # Iterates of a failed solve can be huge, and then the relative tolerances prove nothing.
    if attempt.outcome in ("infeasible", "unbounded") or np.abs(x).max() > 1e15:
        return replace(attempt, x=x, value=math.inf, bound=-math.inf)
    return replace(attempt, x=x, value=value, bound=dual_bound(program, attempt.x, attempt.z))


def is_exact(solution: Solution) -> bool:
    gap = solution.value - solution.bound
    return math.isfinite(gap) and gap <= tolerances.GAP * (1 + abs(solution.value))


def opened(bounds: Floats, sign: float) -> Floats:
    """Lower (sign −1) or upper (+1) bounds, with those that stand in for infinity made infinite."""
    return np.where(sign * bounds > tolerances.HUGE_BOUND, sign * np.inf, bounds)


def _without_far_bounds(program: Program) -> Program:
    """Huge bounds wreck an interior-point start, and draw the simplex method far along flat directions."""
    given = program.row_lower, program.row_upper, program.lower, program.upper
    near = [opened(bounds, sign) for bounds, sign in zip(given, (-1, 1, -1, 1), strict=True)]
    if all(map(np.array_equal, given, near)):
        return program
    row_lower, row_upper, lower, upper = near
    return replace(program, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _attempts(program: Program, deadline: float) -> Iterator[Solution]:
    near = _without_far_bounds(program)
    if near is not program:
        yield from islice(_solvers(near, deadline), 2)
    yield from _solvers(program, deadline)


def _solvers(program: Program, deadline: float) -> Iterator[Solution]:
    def highs(**options: Any) -> Solution:
        def solve(program: Program) -> Solution:
            return HighsModel(program, **options).solve(deadline)

        if program.matrix.nnz <= LONG_SOLVE_ENTRIES:
            return solve(program)
        return _before(deadline, solve, program)

    clarabel = partial(solve_by_clarabel, deadline=deadline)
    if program.quadratic:
        if program.matrix.nnz <= LONG_SOLVE_ENTRIES:  # PIQP cannot be interrupted
            yield _before(deadline, PiqpModel().solve, program)
        yield _before(deadline, clarabel, program)
        if program.n <= 500:  # HiGHS's active-set method is dense in the null space
            yield highs(qp_iteration_limit=50 * (program.n + program.m))
    else:
        yield highs()
        yield highs(presolve="off", simplex_strategy=4)
        yield highs(primal_feasibility_tolerance=1e-7, dual_feasibility_tolerance=1e-7)
        yield _before(deadline, clarabel, program)


def _before(deadline: float, solve: Callable[[Program], Solution], program: Program) -> Solution:
    """Hold a solver to the deadline.

    PIQP has no time limit. Clarabel looks at its own only after it has ordered and factorised the matrix, and
    HiGHS only now and then in its presolve; either can take minutes.
    """
    if program.n + program.m < ALWAYS_QUICK:
        return solve(program)
    try:
        return call_before(deadline, partial(solve, program))
    except TimeoutError:
        return Solution.empty("time_limit", program)
    except ChildProcessError:
        return Solution.empty("failed", program)


def least_breach(program: Program, deadline: float = math.inf) -> tuple[float, Floats]:
    """The least t such that all rows hold to within t (NaN if unknown), and the ray that proves it."""
    above, below = (
        np.flatnonzero(np.isfinite(program.row_lower)),
        np.flatnonzero(np.isfinite(program.row_upper)),
    )
    index, signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
    elastic = Program.linear(
        np.append(np.zeros(program.n), 1.0),
        sparse.hstack(
            [sparse.csr_array(program.matrix)[index], sparse.csr_array(signs[:, None])], format="csc"
        ),
        np.where(signs > 0, program.row_lower[index], -np.inf),
        np.where(signs < 0, program.row_upper[index], np.inf),
        np.append(program.lower, 0.0),
        np.append(program.upper, np.inf),
    )
    for attempt in _attempts(elastic, deadline):
        found = checked(elastic, attempt)
        if found.bound > tolerances.CUT_DEPTH or found.value <= MARGIN:
            return max(found.bound, 0.0), np.bincount(index, found.z, program.m).astype(np.float64)
    return math.nan, np.zeros(program.m)


def descent_direction(program: Program, deadline: float = math.inf) -> Floats | None:
    """A direction of largest entry 1 that stays feasible for ever and along which the objective falls."""
    curved = sparse.csr_array(program.hessian)
    curved = curved[np.flatnonzero(np.diff(curved.indptr))]
    if curved.shape[0]:
        curved = sparse.diags_array(1 / np.maximum(abs(curved).max(axis=1).toarray(), 1e-300)) @ curved
    flat = np.zeros(curved.shape[0])
    cone = Program.linear(
        program.cost,
        sparse.vstack([program.matrix, curved], format="csc"),
        np.concatenate([recession_bounds(program.row_lower), flat]),
        np.concatenate([recession_bounds(program.row_upper), flat]),
        np.maximum(recession_bounds(program.lower), -1.0),
        np.minimum(recession_bounds(program.upper), 1.0),
    )
    for attempt in _attempts(cone, deadline):
        found = checked(cone, attempt)
        if is_exact(found):
            falls = found.value < -0.1 * tolerances.SOLVER * (1 + np.abs(program.cost) @ np.abs(found.x))
            return found.x / np.abs(found.x).max() if falls else None
    return None
