"""An adapter for HiGHS, which solves LPs and MILPs, and is the last resort for quadratic programs."""

import copyreg
import math
import threading
import time
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.interrupt import LONG_SOLVE_ENTRIES, run_interruptibly
from scenarist.workers.solvers.solution import Outcome, Solution

_STATUS = highspy.HighsModelStatus
_OUTCOMES: dict[Any, Outcome] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kTimeLimit: "time_limit",
}
_MINIMISE = 1  # HiGHS's code for the sense of the objective
_DEFAULT_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": tolerances.SOLVER,
    "dual_feasibility_tolerance": tolerances.SOLVER,
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e19,
}


class HighsModel:
    """A program loaded into HiGHS, which keeps its basis from one solve to the next."""

    def __init__(self, program: Program, **options: Any) -> None:
        """Load a program. The `options` are those of HiGHS, under its names."""
        self.highs = highspy.Highs()
        self._has_integers = bool(program.integer.any())
        for name, value in (_DEFAULT_OPTIONS | options).items():
            self.highs.setOptionValue(name, value)
        self.load(program)

    def load(self, program: Program) -> None:
        """Replace the loaded program by another."""
        matrix = sparse.csc_array(program.matrix)
        self.highs.passModel(
            program.n,
            program.m,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            _MINIMISE,
            program.constant,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            *_compressed_arrays(matrix),
            program.integer.astype(np.int32),
        )
        if program.quadratic:
            triangle = sparse.tril(program.hessian, format="csc")
            self.highs.passHessian(
                program.n, triangle.nnz, int(highspy.HessianFormat.kTriangular), *_compressed_arrays(triangle)
            )

    def add_rows(self, matrix: Sparse, lower: Floats, upper: Floats) -> None:
        """Append the constraints lower ≤ matrix x ≤ upper."""
        rows = sparse.csr_array(matrix)
        self.highs.addRows(len(lower), lower, upper, rows.nnz, *_compressed_arrays(rows))

    def add_variables(self, lower: Floats, upper: Floats) -> None:
        """Append variables that have these bounds, cost nothing, and are in no row yet."""
        self.highs.addVars(len(lower), lower, upper)

    def delete_rows(self, rows: Ints) -> None:
        """Remove the rows with these indices."""
        self.highs.deleteRows(len(rows), rows.astype(np.int32))

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Change the bounds of the leading variables."""
        self.highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)

    def run(self) -> Outcome:
        """Run HiGHS with its present options, and return only the outcome."""
        self.highs.run()
        return _OUTCOMES.get(self.highs.getModelStatus(), "failed")

    def solve(self, deadline: float = math.inf) -> Solution:
        """Run HiGHS until the deadline at most, and return its unchecked answer.

        The answer has a bound only for an integer program, where it is that of the branch and bound.
        """
        highs = self.highs
        # HiGHS's clock runs on across solves, except that its branch and bound starts a new one.
        elapsed = 0.0 if self._has_integers else highs.getRunTime()
        highs.setOptionValue("time_limit", elapsed + max(deadline - time.monotonic(), 0.0))
        may_take_long = self._has_integers or highs.getNumNz() > LONG_SOLVE_ENTRIES
        outcome = run_interruptibly(self._run_until) if may_take_long else self.run()

        solution = highs.getSolution()
        x = np.array(solution.col_value) if solution.value_valid else np.zeros(highs.getNumCol())
        z = np.array(solution.row_dual) if solution.dual_valid else np.zeros(highs.getNumRow())
        info = highs.getInfo()
        work = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        has_bound = self._has_integers and outcome in ("optimal", "time_limit") and info.mip_node_count >= 0
        return Solution(outcome, x, z, work, bound=info.mip_dual_bound if has_bound else -math.inf)

    def _run_until(self, cancelled: threading.Event) -> Outcome:
        """Run HiGHS, and interrupt it if the event is set."""

        def interrupt_if_cancelled(event: Any) -> None:
            if cancelled.is_set():
                event.interrupt()

        hooks = self.highs.cbSimplexInterrupt, self.highs.cbIpmInterrupt, self.highs.cbMipInterrupt
        for hook in hooks:
            hook.subscribe(interrupt_if_cancelled)
        try:
            return self.run()
        finally:
            for hook in hooks:
                hook.unsubscribe(interrupt_if_cancelled)


def _compressed_arrays(matrix: Sparse) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats]:
    """Return the starts, indices and values of a CSC or CSR matrix, in the types that HiGHS takes."""
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _restore_basis(columns: bytes, rows: bytes) -> Any:
    """Return the basis whose columns and rows have these statuses, one to a byte."""
    basis = highspy.HighsBasis()
    basis.col_status = [highspy.HighsBasisStatus(status) for status in columns]
    basis.row_status = [highspy.HighsBasisStatus(status) for status in rows]
    basis.valid = True
    basis.alien = False
    return basis


def _reduce_basis(basis: Any) -> tuple[Any, tuple[bytes, bytes]]:
    """Return the function and the arguments with which pickle can rebuild a basis."""
    return _restore_basis, (bytes(map(int, basis.col_status)), bytes(map(int, basis.row_status)))


copyreg.pickle(highspy.HighsBasis, _reduce_basis)  # warm starts travel when a run moves to Ray
