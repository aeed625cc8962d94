"""HiGHS, for linear and mixed-integer linear programs, and as a last resort for quadratic ones."""

import copyreg
import math
import threading
import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES, interruptibly
from scenarist.workers.solvers.solution import Outcome, Solution

_STATUS = highspy.HighsModelStatus
_OUTCOMES: dict[Any, Outcome] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kTimeLimit: "time_limit",
}
_DEFAULTS = {
    "output_flag": False,
    "primal_feasibility_tolerance": tolerances.SOLVER,
    "dual_feasibility_tolerance": tolerances.SOLVER,
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e19,
}


class HighsModel:
    """A program loaded into HiGHS, which keeps its basis from one solve to the next."""

    def __init__(self, program: Program, **options: Any) -> None:
        self.highs = highspy.Highs()
        self._integer = bool(program.integer.any())
        for name, value in (_DEFAULTS | options).items():
            self.highs.setOptionValue(name, value)
        self.load(program)

    def load(self, program: Program) -> None:
        matrix = sparse.csc_array(program.matrix)
        sizes = program.n, program.m, matrix.nnz, int(highspy.MatrixFormat.kColwise), 1, program.constant
        bounds = program.lower, program.upper, program.row_lower, program.row_upper
        self.highs.passModel(
            *sizes, program.cost, *bounds, *_arrays(matrix), program.integer.astype(np.int32)
        )
        if program.quadratic:
            triangle = sparse.tril(program.hessian, format="csc")
            self.highs.passHessian(
                program.n, triangle.nnz, int(highspy.HessianFormat.kTriangular), *_arrays(triangle)
            )

    def add_rows(self, matrix: Sparse, lower: Floats, upper: Floats) -> None:
        rows = sparse.csr_array(matrix)
        self.highs.addRows(len(lower), lower, upper, rows.nnz, *_arrays(rows))

    def delete_rows(self, rows: Ints) -> None:
        self.highs.deleteRows(len(rows), rows.astype(np.int32))

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)

    def run(self) -> Outcome:
        self.highs.run()
        return _OUTCOMES.get(self.highs.getModelStatus(), "failed")

    def solve(self, deadline: float = math.inf) -> Solution:
        highs = self.highs
        # HiGHS's clock runs on across solves, except that its branch and bound starts one of its own.
        elapsed = 0.0 if self._integer else highs.getRunTime()
        highs.setOptionValue("time_limit", elapsed + max(deadline - time.monotonic(), 0.0))
        long = self._integer or highs.getNumNz() > LONG_SOLVE_ENTRIES
        outcome = interruptibly(self._run_until) if long else self.run()
        found, info = highs.getSolution(), highs.getInfo()
        x = np.array(found.col_value) if found.value_valid else np.zeros(highs.getNumCol())
        z = np.array(found.row_dual) if found.dual_valid else np.zeros(highs.getNumRow())
        work = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        proven = self._integer and outcome in ("optimal", "time_limit") and info.mip_node_count >= 0
        return Solution(outcome, x, z, work, bound=info.mip_dual_bound if proven else -math.inf)

    def _run_until(self, cancelled: threading.Event) -> Outcome:
        def poll(event: Any) -> None:
            if cancelled.is_set():
                event.interrupt()

        hooks = self.highs.cbSimplexInterrupt, self.highs.cbIpmInterrupt, self.highs.cbMipInterrupt
        for hook in hooks:
            hook.subscribe(poll)
        try:
            return self.run()
        finally:
            for hook in hooks:
                hook.unsubscribe(poll)


def _arrays(matrix: Sparse) -> tuple[Any, Any, Floats]:
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _restore_basis(columns: bytes, rows: bytes) -> Any:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = ([*map(highspy.HighsBasisStatus, part)] for part in (columns, rows))
    basis.valid, basis.alien = True, False
    return basis


def _reduce_basis(basis: Any) -> tuple[Any, tuple[bytes, bytes]]:
    return _restore_basis, (bytes(map(int, basis.col_status)), bytes(map(int, basis.row_status)))


copyreg.pickle(highspy.HighsBasis, _reduce_basis)  # warm starts travel when a run moves to Ray
