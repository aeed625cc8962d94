"""Adapters for PIQP and Clarabel, the sparse interior-point solvers for quadratic programs."""

import math
import threading
import time
from typing import Any

import clarabel
import numpy as np
import piqp
from scipy import sparse

from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES, run_interruptibly
from scenarist.workers.solvers.solution import Outcome, Solution

ACCURACY = 0.1 * tolerances.SOLVER  # that both solvers are asked for, in their residuals and duality gap
MAX_PIQP_ITERATIONS = 100
_CLARABEL_OUTCOMES: dict[str, Outcome] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "time_limit",
}
_PIQP_OUTCOMES: dict[str, Outcome] = {
    "PIQP_SOLVED": "optimal",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
}


def solve_by_piqp(program: Program, gap: float = 0.0, relative_gap: float = 0.0) -> Solution:
    """Return PIQP's unchecked answer: a primal and dual feasible point, whose gap is within either limit."""
    equalities = program.row_lower == program.row_upper
    inequalities = ~equalities & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
    rows = sparse.csr_array(program.matrix)
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = ACCURACY
    settings.eps_duality_gap_abs = max(gap, ACCURACY)
    settings.eps_duality_gap_rel = max(relative_gap, ACCURACY)
    settings.eps_primal_inf = settings.eps_dual_inf = (
        ACCURACY  # the defaults call some feasible LPs infeasible
    )
    settings.max_iter = MAX_PIQP_ITERATIONS
    solver.setup(
        P=sparse.csc_matrix(program.hessian),
        c=program.cost,
        A=sparse.csc_matrix(rows[equalities]),
        b=program.row_lower[equalities],
        G=sparse.csc_matrix(rows[inequalities]),
        h_l=program.row_lower[inequalities],
        h_u=program.row_upper[inequalities],
        x_l=program.lower,
        x_u=program.upper,
    )
    outcome = _PIQP_OUTCOMES.get(solver.solve().name, "failed")
    result = solver.result
    z = np.zeros(program.m)
    z[equalities] = -result.y
    z[inequalities] = result.z_l - result.z_u
    return Solution(outcome, np.array(result.x), z, work=result.info.iter)


def solve_by_clarabel(program: Program, deadline: float = math.inf) -> Solution:
    """Return Clarabel's unchecked answer.

    Clarabel takes constraints as Ax + s = b, with s in a cone. So the variables' bounds become rows, the
    equalities get the zero cone, and every other finite bound gets a row of A with s ≥ 0.
    """
    rows = sparse.vstack([program.matrix, sparse.eye_array(program.n)], format="csr")
    lower = np.concatenate([program.row_lower, program.lower])
    upper = np.concatenate([program.row_upper, program.upper])
    equalities = np.flatnonzero(lower == upper)
    with_upper = np.flatnonzero((lower != upper) & np.isfinite(upper))
    with_lower = np.flatnonzero((lower != upper) & np.isfinite(lower))
    source_rows = np.concatenate([equalities, with_upper, with_lower])  # from which each row of A comes
    signs = np.repeat([1.0, -1.0], [len(equalities) + len(with_upper), len(with_lower)])
    settings = _clarabel_settings(deadline)

    def run(cancelled: threading.Event | None) -> Any:
        P = sparse.csc_matrix(sparse.triu(program.hessian))
        A = sparse.csc_matrix(sparse.diags_array(signs) @ rows[source_rows])
        b = np.concatenate([upper[equalities], upper[with_upper], -lower[with_lower]])
        cones = [
            clarabel.ZeroConeT(len(equalities)),
            clarabel.NonnegativeConeT(len(with_upper) + len(with_lower)),
        ]
        solver = clarabel.DefaultSolver(P, program.cost, A, b, cones, settings)
        if cancelled:
            solver.set_termination_callback(lambda _: cancelled.is_set())
        return solver.solve()

    result = run_interruptibly(run) if rows.nnz > LONG_SOLVE_ENTRIES else run(None)
    multipliers = np.bincount(source_rows, -signs * np.array(result.z), len(lower))
    outcome = _CLARABEL_OUTCOMES.get(str(result.status), "failed")
    z = multipliers[: program.m].astype(np.float64)
    return Solution(outcome, np.array(result.x), z, work=result.iterations)


def _clarabel_settings(deadline: float) -> Any:
    """Return the settings for a silent solve on one thread."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
    settings.time_limit = max(deadline - time.monotonic(), 0.0)
    return settings
