"""Solves any Program. Integer ones go to HiGHS, by outer approximation if they are quadratic."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.solution import Solution

_MILP_TOLERANCES = ("mip_feasibility_tolerance", "primal_feasibility_tolerance", "dual_feasibility_tolerance")
MAX_REPEATS = 30  # exact tangents never propose the same integers twice, but rounded ones do


def solve_program(program: Program, deadline: float = math.inf, gap: float = 0.0) -> Solution:
    """An integer program is solved until its bounds are within `gap`, an absolute amount."""
    relaxed = solve_continuous(program.relaxed(), deadline)
    if not program.integer.any():
        return relaxed
    if relaxed.outcome == "unbounded":  # with rational data, so is the integer program if it has a point
        point = solve_program(_without_objective(program), deadline, gap=1.0)
        return relaxed if point.outcome == "optimal" else Solution.empty(point.outcome, program)
    if relaxed.outcome != "optimal":
        return replace(relaxed, value=math.inf)
    return _outer_approximation(program, relaxed, deadline, gap)


def _has_no_integer_point(program: Program, deadline: float) -> bool:
    """A second opinion, without presolve, objective or tangents, since a MILP solver leaves no proof."""
    accuracy = dict.fromkeys(_MILP_TOLERANCES, 1e-7)
    model = HighsModel(_without_objective(program), presolve="off", **accuracy)
    return model.solve(deadline).outcome == "infeasible"


def _without_objective(program: Program) -> Program:
    return replace(program, cost=np.zeros(program.n), hessian=sparse.csc_array(program.hessian.shape))


def _outer_approximation(program: Program, relaxed: Solution, deadline: float, gap: float) -> Solution:
    """Duran and Grossmann (1986): a MILP over tangents picks the integers, a QP fixes the rest.

    A linear program needs no tangents, and so one pass.
    """
    tangents = _Tangents(program)
    # At the tolerance that suits LPs, HiGHS's branch and bound cuts off feasible points.
    accuracy = dict.fromkeys(_MILP_TOLERANCES, 1e-7 if gap >= 1e-7 else 1e-8)
    milp = HighsModel(tangents.linearised(), mip_rel_gap=0.0, mip_abs_gap=0.5 * gap, **accuracy)
    best = replace(Solution.empty("failed", program), bound=relaxed.bound)
    points, tried = tangents.around(relaxed.x), Counter[bytes]()
    while True:
        for point in points:
            tangents.add(milp, point)
        chosen = milp.solve(deadline)
        if chosen.outcome == "infeasible" and best.value == math.inf:
            confirmed = _has_no_integer_point(program, deadline)
            return replace(best, outcome="infeasible" if confirmed else "failed")
        best = replace(best, bound=max(best.bound, chosen.bound), work=best.work + chosen.work)
        x = np.where(program.integer, np.round(chosen.x[: program.n]), chosen.x[: program.n])
        if chosen.outcome != "optimal":
            if program.violation(x) <= 1e-9 and program.objective(x) < best.value:
                best = replace(best, x=x, value=program.objective(x))
            return replace(best, outcome="time_limit" if chosen.outcome == "time_limit" else "failed")
        lower, upper = (np.where(program.integer, x, side) for side in (program.lower, program.upper))
        fixed = solve_continuous(replace(program.relaxed(), lower=lower, upper=upper), deadline)
        if fixed.outcome in ("optimal", "time_limit") and fixed.value < best.value:
            best = replace(best, x=fixed.x, z=fixed.z, value=fixed.value)
        if fixed.outcome == "time_limit":
            return replace(best, outcome="time_limit")
        key = (x[program.integer] + 0.0).tobytes()
        if best.value - best.bound <= gap or tried[key] >= MAX_REPEATS or not program.quadratic:
            return replace(best, outcome="optimal" if math.isfinite(best.value) else "failed")
        tried[key] += 1
        points = [x, fixed.x] if fixed.outcome == "optimal" else [x]


class _Tangents:
    """One variable η ≥ ½x'Hx for each independent block of the Hessian."""

    def __init__(self, program: Program) -> None:
        self.program = program
        _, block = connected_components(program.hessian, directed=False)
        self.columns = np.flatnonzero(program.hessian.diagonal())
        kept, self.blocks = np.unique(block[self.columns], return_inverse=True)
        self.count = len(kept)

    def linearised(self) -> Program:
        program, ones = self.program, np.ones(self.count)
        linear = Program.linear(
            np.concatenate([program.cost, ones]),
            sparse.hstack([program.matrix, sparse.csc_array((program.m, self.count))], format="csc"),
            program.row_lower,
            program.row_upper,
            np.concatenate([program.lower, 0 * ones]),
            np.concatenate([program.upper, np.inf * ones]),
        )
        integer = np.concatenate([program.integer, np.zeros(self.count, bool)])
        return replace(linear, integer=integer, constant=program.constant)

    def around(self, centre: Floats) -> list[Floats]:
        """The centre and a step each way along every curved axis, so that no curved direction looks flat."""
        order = np.argsort(self.blocks, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(self.blocks[order], self.blocks[order])
        steps = np.zeros((rank.max(initial=-1) + 1, len(centre)))
        steps[rank, self.columns[order]] = 1.0
        return [centre, *(centre + steps), *(centre - steps)]

    def add(self, milp: HighsModel, point: Floats) -> None:
        if self.count:
            gradient = (self.program.hessian @ point)[self.columns]
            slopes = sparse.csr_array((gradient, (self.blocks, self.columns)), (self.count, self.program.n))
            rows = sparse.hstack([-slopes, sparse.eye_array(self.count)])
            milp.add_rows(rows, -0.5 * (slopes @ point), np.full(self.count, np.inf))
