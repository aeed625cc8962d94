"""Solves any `Program`. Integer ones go to HiGHS, by outer approximation if they are quadratic."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.core.program import Program
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import Solution

# At the tolerance that suits LPs, HiGHS's branch and bound cuts off feasible points.
MILP_TOLERANCE = 1e-7
TIGHT_MILP_TOLERANCE = 1e-8  # if the gap that is asked for is below MILP_TOLERANCE
MILP_GAP_SHARE = 0.5  # of the gap that is asked for, to which each MILP is solved
MAX_VIOLATION = 1e-9  # of a point that is accepted from a MILP that did not finish
MAX_REPEATS = 30  # exact tangents never propose the same integers twice, but rounded ones do


def solve_program(program: Program, deadline: float = math.inf, gap: float = 0.0) -> Solution:
    """Solve a convex program. With integer variables, stop once the bounds differ by at most `gap`."""
    relaxation = solve_continuous(program.relaxed(), deadline)
    if not program.integer.any():
        return relaxation
    if relaxation.outcome == "unbounded":  # with rational data, so is the integer program if it is feasible
        feasibility = solve_program(_without_objective(program), deadline, gap=1.0)
        if feasibility.outcome == "optimal":
            return relaxation
        return Solution.empty(feasibility.outcome, program)
    if relaxation.outcome != "optimal":
        return replace(relaxation, value=math.inf)
    return _outer_approximation(program, relaxation, deadline, gap)


def _outer_approximation(program: Program, relaxation: Solution, deadline: float, gap: float) -> Solution:
    """Solve a mixed-integer program by outer approximation (Duran and Grossmann, 1986).

    A MILP over tangents of the objective picks the integers and gives a lower bound. A QP with those integers
    fixed gives an upper bound and new tangents. A linear program needs no tangents, and so takes one pass.
    """
    tangents = _Tangents(program)
    tolerance = MILP_TOLERANCE if gap >= MILP_TOLERANCE else TIGHT_MILP_TOLERANCE
    milp = HighsModel(
        tangents.linearised_program(),
        mip_rel_gap=0.0,
        mip_abs_gap=MILP_GAP_SHARE * gap,
        **_tolerance_options(tolerance),
    )
    best = replace(Solution.empty("failed", program), bound=relaxation.bound)
    points = tangents.initial_points(relaxation.x)
    times_proposed: Counter[bytes] = Counter()
    while True:
        for point in points:
            tangents.add_at(point, milp)
        proposal = milp.solve(deadline)
        if proposal.outcome == "infeasible" and best.value == math.inf:
            confirmed = _has_no_integer_point(program, deadline)
            return replace(best, outcome="infeasible" if confirmed else "failed")
        best = replace(best, bound=max(best.bound, proposal.bound), work=best.work + proposal.work)
        unrounded = proposal.x[: program.n]
        x = np.where(program.integer, np.round(unrounded), unrounded)
        if proposal.outcome != "optimal":
            if program.violation(x) <= MAX_VIOLATION and program.objective(x) < best.value:
                best = replace(best, x=x, value=program.objective(x))
            return replace(best, outcome="time_limit" if proposal.outcome == "time_limit" else "failed")

        completion = solve_continuous(_with_integers_fixed(program, x), deadline)
        if completion.outcome in ("optimal", "time_limit") and completion.value < best.value:
            best = replace(best, x=completion.x, z=completion.z, value=completion.value)
        if completion.outcome == "time_limit":
            return replace(best, outcome="time_limit")

        integers = without_negative_zero(x[program.integer]).tobytes()
        if best.duality_gap <= gap or times_proposed[integers] >= MAX_REPEATS or not program.quadratic:
            return replace(best, outcome="optimal" if math.isfinite(best.value) else "failed")
        times_proposed[integers] += 1
        points = [x, completion.x] if completion.outcome == "optimal" else [x]


def _has_no_integer_point(program: Program, deadline: float) -> bool:
    """Return whether HiGHS finds the program infeasible without presolve, objective or tangents too.

    This is a second opinion, since a MILP solver leaves no proof that could be checked.
    """
    model = HighsModel(_without_objective(program), presolve="off", **_tolerance_options(MILP_TOLERANCE))
    return model.solve(deadline).outcome == "infeasible"


def _tolerance_options(tolerance: float) -> dict[str, float]:
    """Return the options that set all of HiGHS's feasibility tolerances."""
    return {
        "mip_feasibility_tolerance": tolerance,
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
    }


def _without_objective(program: Program) -> Program:
    """Return the problem of finding any feasible point."""
    return replace(program, cost=np.zeros(program.n), hessian=sparse.csc_array(program.hessian.shape))


def _with_integers_fixed(program: Program, x: Floats) -> Program:
    """Return the continuous program in which the integer variables have their values in x."""
    lower = np.where(program.integer, x, program.lower)
    upper = np.where(program.integer, x, program.upper)
    return replace(program.relaxed(), lower=lower, upper=upper)


class _Tangents:
    """The outer approximation of a quadratic term ½x'Hx by its tangents.

    Each independent diagonal block of H gets a variable η, which lies above that block's tangents.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        _, components = connected_components(program.hessian, directed=False)
        self._columns = np.flatnonzero(program.hessian.diagonal())  # of the variables in the quadratic term
        labels, self._block_of_column = np.unique(components[self._columns], return_inverse=True)
        self._block_count = len(labels)

    def linearised_program(self) -> Program:
        """Return the MILP in (x, η) that has Σ η in place of the quadratic term, η ≥ 0 and no tangent yet."""
        program, count = self._program, self._block_count
        linear = Program.linear(
            cost=np.concatenate([program.cost, np.ones(count)]),
            matrix=sparse.hstack([program.matrix, sparse.csc_array((program.m, count))], format="csc"),
            row_lower=program.row_lower,
            row_upper=program.row_upper,
            lower=np.concatenate([program.lower, np.zeros(count)]),
            upper=np.concatenate([program.upper, np.full(count, np.inf)]),
        )
        integer = np.concatenate([program.integer, np.zeros(count, bool)])
        return replace(linear, integer=integer, constant=program.constant)

    def initial_points(self, centre: Floats) -> list[Floats]:
        """Return the centre, and points a unit step each way along every axis on which the objective curves.

        With tangents there, no curved direction looks flat. The k-th variables of all blocks step together.
        """
        order = np.argsort(self._block_of_column, kind="stable")
        blocks = self._block_of_column[order]
        rank_in_block = np.arange(len(order)) - np.searchsorted(blocks, blocks)
        steps = np.zeros((rank_in_block.max(initial=-1) + 1, len(centre)))
        steps[rank_in_block, self._columns[order]] = 1.0
        return [centre, *(centre + steps), *(centre - steps)]

    def add_at(self, point: Floats, milp: HighsModel) -> None:
        """Add to the MILP each block's tangent at the point p:  η ≥ (Hp)'x − ½p'Hp."""
        count = self._block_count
        if count == 0:
            return
        gradient = (self._program.hessian @ point)[self._columns]
        slopes = sparse.csr_array(
            (gradient, (self._block_of_column, self._columns)), (count, self._program.n)
        )
        rows = sparse.hstack([-slopes, sparse.eye_array(count)])
        milp.add_rows(rows, -0.5 * (slopes @ point), np.full(count, np.inf))
