"""PIQP and Clarabel, the sparse interior-point solvers for quadratic programs."""

import math
import threading
import time
from typing import Any

import clarabel
import numpy as np
import piqp
from scipy import sparse

from scenarist.problems.core.arrays import Flags
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES, interruptibly
from scenarist.workers.solvers.solution import Outcome, Solution

ACCURACY = 0.1 * tolerances.SOLVER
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


class PiqpModel:
    """Programs with the same matrices and kinds of row share one symbolic factorisation."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._loaded: tuple[Program, Flags, Flags] | None = None

    def solve(self, program: Program, gap: float = 0.0) -> Solution:
        """Stop at a primal and dual feasible point once the duality gap is within `gap`."""
        equal = program.row_lower == program.row_upper
        unequal = ~equal & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        vectors = {
            "c": program.cost,
            "b": program.row_lower[equal],
            "x_l": program.lower,
            "x_u": program.upper,
        }
        vectors |= {"h_l": program.row_lower[unequal], "h_u": program.row_upper[unequal]}
        if self._holds(program, equal, unequal):
            self._solver.update(**vectors)
        else:
            self._solver, rows = piqp.SparseSolver(), sparse.csr_array(program.matrix)
            settings = self._solver.settings
            settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = ACCURACY
            settings.max_iter = 100
            P, A, G = (sparse.csc_matrix(matrix) for matrix in (program.hessian, rows[equal], rows[unequal]))
            self._solver.setup(P=P, A=A, G=G, **vectors)
            self._loaded = program, equal, unequal
        self._solver.settings.eps_duality_gap_abs = max(gap, ACCURACY)
        outcome = _PIQP_OUTCOMES.get(self._solver.solve().name, "failed")
        result, z = self._solver.result, np.zeros(program.m)
        z[equal], z[unequal] = -result.y, result.z_l - result.z_u
        return Solution(outcome, np.array(result.x), z, result.info.iter)

    def _holds(self, program: Program, equal: Flags, unequal: Flags) -> bool:
        if self._loaded is None:
            return False
        loaded, was_equal, was_unequal = self._loaded
        same_rows = np.array_equal(equal, was_equal) and np.array_equal(unequal, was_unequal)
        return same_rows and loaded.matrix is program.matrix and loaded.hessian is program.hessian


def solve_by_clarabel(program: Program, deadline: float = math.inf) -> Solution:
    rows = sparse.vstack([program.matrix, sparse.eye_array(program.n)], format="csr")
    lower = np.concatenate([program.row_lower, program.lower])
    upper = np.concatenate([program.row_upper, program.upper])
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero((lower != upper) & np.isfinite(side)) for side in (upper, lower))
    index = np.concatenate([equal, above, below])
    signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
    settings.time_limit = max(deadline - time.monotonic(), 0.0)

    def run(cancelled: threading.Event | None) -> Any:
        solver = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(program.hessian)),
            program.cost,
            sparse.csc_matrix(sparse.diags_array(signs) @ rows[index]),
            np.concatenate([upper[equal], upper[above], -lower[below]]),
            [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))],
            settings,
        )
        if cancelled:
            solver.set_termination_callback(lambda _: cancelled.is_set())
        return solver.solve()

    found = interruptibly(run) if rows.nnz > LONG_SOLVE_ENTRIES else run(None)
    z = np.bincount(index, -signs * np.array(found.z), len(lower))[: program.m].astype(np.float64)
    return Solution(
        _CLARABEL_OUTCOMES.get(str(found.status), "failed"), np.array(found.x), z, found.iterations
    )
