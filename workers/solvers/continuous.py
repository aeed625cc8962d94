"""Solves any convex LP or QP, trying one solver after another until an answer passes an independent check.

No solver's status is trusted. Feasibility and the dual bound are recomputed from the program's data, and
infeasibility and unboundedness are proved by auxiliary LPs.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import MIN_DIVISOR, Floats
from scenarist.problems.core.program import Program, recession_bounds
from scenarist.workers.core import tolerances
from scenarist.workers.core.deadline import call_before
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.interior_point import solve_by_clarabel, solve_by_piqp
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES
from scenarist.workers.solvers.solution import Outcome, Solution, dual_bound, primal_bound

MAX_WIDENING = 3 * tolerances.CUT_DEPTH  # of the bounds on the rows of a barely infeasible program
WIDENING_MARGIN = 2 * tolerances.SOLVER  # by which the first widening exceeds the least violation
MAX_TRUSTED_SIZE = 1e15  # of x; a failed solve can give more, and then relative tolerances prove nothing
MIN_DESCENT = 0.1 * tolerances.SOLVER  # along a ray that proves unboundedness, relative to the cost's terms
QUICK_SOLVE_SIZE = 1000  # variables and rows; a smaller program is solved quickly even if its factor is dense
SOLVERS_WITHOUT_HUGE_BOUNDS = 2  # so many are first tried on the program with its huge bounds dropped

MAX_ACTIVE_SET_VARIABLES = 500  # for HiGHS's QP solver, which is dense in the null space
ACTIVE_SET_ITERATIONS = 50  # allowed to that solver for each variable and row
PRIMAL_SIMPLEX = 4  # a value of HiGHS's option simplex_strategy
LOOSE_TOLERANCE = 1e-7  # for HiGHS's last attempt at an LP


def solve_continuous(program: Program, deadline: float = math.inf) -> Solution:
    """Solve a convex program in continuous variables, and return an outcome with its proof.

    `optimal` comes with a feasible x and a proven bound, `infeasible` with a Farkas ray in z, and `unbounded`
    with a direction of descent in x.
    """
    if program.has_crossed_bounds:
        return Solution.empty("infeasible", program)
    attempts = _CheckedAttempts(program, deadline)
    for attempt in _solver_attempts(program, deadline):
        verified = attempts.add(attempt)
        if final := attempts.final_answer(attempt, verified):
            return final
        if attempt.outcome != "optimal" or not math.isfinite(verified.duality_gap):
            return _diagnose_and_retry(program, attempts, deadline)
    return attempts.best_answer()


class _CheckedAttempts:
    """Checks solvers' attempts at one program, and keeps the best of them and their total work."""

    def __init__(self, program: Program, deadline: float) -> None:
        self._program = program
        self._deadline = deadline
        self._best = Solution.empty("failed", program)
        self._work = 0

    def add(self, attempt: Solution) -> Solution:
        """Record an attempt, and return it with the value and the bound that it proves."""
        verified = verify_solution(self._program, attempt)
        self._work += verified.work
        is_first_feasible = self._best.value == math.inf and verified.value < math.inf
        if verified.duality_gap < self._best.duality_gap or is_first_feasible:
            self._best = verified
        return verified

    def final_answer(self, attempt: Solution, verified: Solution) -> Solution | None:
        """Return the answer if the last attempt is exact or time has run out, and otherwise None."""
        if is_exact(verified) and attempt.outcome == "optimal":
            return replace(verified, work=self._work)
        if attempt.outcome == "time_limit" or time.monotonic() > self._deadline:
            return self.best_with("time_limit")
        return None

    def best_answer(self) -> Solution:
        """Return the best attempt once no solver is left. It counts as optimal if its gap is finite."""
        return self.best_with("optimal" if math.isfinite(self._best.duality_gap) else "failed")

    def best_with(self, outcome: Outcome) -> Solution:
        """Return the best attempt, with this outcome and the work of all the attempts."""
        return replace(self._best, outcome=outcome, work=self._work)


def _diagnose_and_retry(program: Program, attempts: _CheckedAttempts, deadline: float) -> Solution:
    """After a failed attempt, prove the program infeasible or unbounded, or else solve it with wider rows."""
    violation, farkas_ray = least_violation(program, deadline)
    if violation > tolerances.CUT_DEPTH:
        return replace(attempts.best_with("infeasible"), z=farkas_ray)
    if not math.isnan(violation):
        direction = _unbounded_direction(program, deadline)
        if direction is not None:
            return replace(attempts.best_with("unbounded"), x=direction)
    # The least widening comes first, since a master's point must still pass the subproblems' test.
    least_widening = min(MAX_WIDENING, violation + WIDENING_MARGIN)
    for widening in (least_widening, MAX_WIDENING, 0.0):
        widened = replace(
            program, row_lower=program.row_lower - widening, row_upper=program.row_upper + widening
        )
        for attempt in _solver_attempts(widened, deadline):
            verified = attempts.add(attempt)
            if final := attempts.final_answer(attempt, verified):
                return final
    return attempts.best_answer()


def verify_solution(program: Program, attempt: Solution) -> Solution:
    """Return a solver's attempt with the value and the bound that its x and z prove.

    The value is infinite unless x is feasible within the tolerance. It includes what is left of the rows'
    violations, priced at their multipliers.
    """
    was_refused = attempt.x.shape != (program.n,)  # as HiGHS refuses a matrix with huge entries
    if was_refused or not (np.isfinite(attempt.x).all() and np.isfinite(attempt.z).all()):
        return Solution.empty("failed", program)
    x = np.clip(attempt.x, program.lower, program.upper)
    value = primal_bound(program, x, attempt.z)
    if attempt.outcome in ("infeasible", "unbounded") or np.abs(x).max() > MAX_TRUSTED_SIZE:
        return replace(attempt, x=x, value=math.inf, bound=-math.inf)
    return replace(attempt, x=x, value=value, bound=dual_bound(program, attempt.x, attempt.z))


def is_exact(solution: Solution) -> bool:
    """Return whether a checked solution's relative duality gap is negligible."""
    gap = solution.duality_gap
    return math.isfinite(gap) and gap <= tolerances.GAP * (1 + abs(solution.value))


def huge_bounds_to_infinity(bounds: Floats, sign: float) -> Floats:
    """Return lower (sign −1) or upper (+1) bounds, with the huge ones made infinite."""
    return np.where(sign * bounds > tolerances.HUGE_BOUND, sign * np.inf, bounds)


def without_huge_bounds(program: Program) -> Program:
    """Return the program with its huge bounds made infinite, or the same object if it has none.

    Huge bounds wreck an interior-point start, and draw the simplex method far along flat directions.
    """
    row_lower = huge_bounds_to_infinity(program.row_lower, -1)
    row_upper = huge_bounds_to_infinity(program.row_upper, 1)
    lower = huge_bounds_to_infinity(program.lower, -1)
    upper = huge_bounds_to_infinity(program.upper, 1)
    before = program.row_lower, program.row_upper, program.lower, program.upper
    if all(map(np.array_equal, before, (row_lower, row_upper, lower, upper))):
        return program
    return replace(program, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _solver_attempts(program: Program, deadline: float) -> Iterator[Solution]:
    """Yield unchecked answers, first without the huge bounds and then with them. Each is solved on demand."""
    relaxed = without_huge_bounds(program)
    if relaxed is not program:
        yield from islice(_each_solver(relaxed, deadline), SOLVERS_WITHOUT_HUGE_BOUNDS)
    yield from _each_solver(program, deadline)


def _each_solver(program: Program, deadline: float) -> Iterator[Solution]:
    """Yield the answer of each solver and setting that suits the program, in order of preference."""
    clarabel = partial(solve_by_clarabel, deadline=deadline)
    if program.quadratic:
        if program.matrix.nnz <= LONG_SOLVE_ENTRIES:  # PIQP cannot be interrupted
            yield solve_before(deadline, solve_by_piqp, program)
        yield solve_before(deadline, clarabel, program)
        if program.n <= MAX_ACTIVE_SET_VARIABLES:
            iteration_limit = ACTIVE_SET_ITERATIONS * (program.n + program.m)
            yield _solve_by_highs(program, deadline, qp_iteration_limit=iteration_limit)
    else:
        yield _solve_by_highs(program, deadline)
        yield _solve_by_highs(program, deadline, presolve="off", simplex_strategy=PRIMAL_SIMPLEX)
        yield _solve_by_highs(
            program,
            deadline,
            primal_feasibility_tolerance=LOOSE_TOLERANCE,
            dual_feasibility_tolerance=LOOSE_TOLERANCE,
        )
        yield solve_before(deadline, clarabel, program)


def _solve_by_highs(program: Program, deadline: float, **options: Any) -> Solution:
    """Run HiGHS from a cold start with these options. Its time limit is trusted only on small programs."""

    def solve(program: Program) -> Solution:
        return HighsModel(program, **options).solve(deadline)

    if program.matrix.nnz <= LONG_SOLVE_ENTRIES:
        return solve(program)
    return solve_before(deadline, solve, program)


def solve_before(deadline: float, solve: Callable[[Program], Solution], program: Program) -> Solution:
    """Run a solver, and end it at the deadline.

    PIQP has no time limit. Clarabel tests its limit only after it has ordered and factorised the matrix, and
    HiGHS only now and then in its presolve; either can take minutes.
    """
    if program.n + program.m < QUICK_SOLVE_SIZE:
        return solve(program)
    try:
        return call_before(deadline, partial(solve, program))
    except TimeoutError:
        return Solution.empty("time_limit", program)
    except ChildProcessError:
        return Solution.empty("failed", program)


def least_violation(program: Program, deadline: float = math.inf) -> tuple[float, Floats]:
    """Return the least t such that all rows hold to within t, and the Farkas ray that proves it.

    This solves the LP  min t  subject to  row_lower − t ≤ matrix x ≤ row_upper + t, t ≥ 0 and the bounds on
    x. The t returned is NaN if no solver settles whether the program is feasible.
    """
    with_lower = np.flatnonzero(np.isfinite(program.row_lower))
    with_upper = np.flatnonzero(np.isfinite(program.row_upper))
    rows = np.concatenate([with_lower, with_upper])
    signs = np.repeat([1.0, -1.0], [len(with_lower), len(with_upper)])  # the coefficients of t
    columns = [sparse.csr_array(program.matrix)[rows], sparse.csr_array(signs[:, None])]
    elastic = Program.linear(
        cost=np.append(np.zeros(program.n), 1.0),
        matrix=sparse.hstack(columns, format="csc"),
        row_lower=np.where(signs > 0, program.row_lower[rows], -np.inf),
        row_upper=np.where(signs < 0, program.row_upper[rows], np.inf),
        lower=np.append(program.lower, 0.0),
        upper=np.append(program.upper, np.inf),
    )
    for attempt in _solver_attempts(elastic, deadline):
        verified = verify_solution(elastic, attempt)
        if verified.bound > tolerances.CUT_DEPTH or verified.value <= MAX_WIDENING:
            farkas_ray = np.bincount(rows, verified.z, program.m).astype(np.float64)
            return max(verified.bound, 0.0), farkas_ray
    return math.nan, np.zeros(program.m)


def _unbounded_direction(program: Program, deadline: float) -> Floats | None:
    """Return a recession direction d with Hd = 0 and cost'd < 0, or None if none is found.

    The objective falls without limit along such a direction. Its largest entry has size 1.
    """
    hessian_rows = sparse.csr_array(program.hessian)
    hessian_rows = hessian_rows[np.flatnonzero(np.diff(hessian_rows.indptr))]  # those that are not empty
    if hessian_rows.shape[0]:
        largest = np.maximum(abs(hessian_rows).max(axis=1).toarray(), MIN_DIVISOR)
        hessian_rows = sparse.diags_array(1 / largest) @ hessian_rows
    zeros = np.zeros(hessian_rows.shape[0])
    cone = Program.linear(
        cost=program.cost,
        matrix=sparse.vstack([program.matrix, hessian_rows], format="csc"),
        row_lower=np.concatenate([recession_bounds(program.row_lower), zeros]),
        row_upper=np.concatenate([recession_bounds(program.row_upper), zeros]),
        lower=np.maximum(recession_bounds(program.lower), -1.0),
        upper=np.minimum(recession_bounds(program.upper), 1.0),
    )
    for attempt in _solver_attempts(cone, deadline):
        verified = verify_solution(cone, attempt)
        if is_exact(verified):
            direction = verified.x
            descends = verified.value < -MIN_DESCENT * (1 + np.abs(program.cost) @ np.abs(direction))
            return direction / np.abs(direction).max() if descends else None
    return None
