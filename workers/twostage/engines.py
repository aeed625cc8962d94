"""Chooses the engine, which is the solver that a batch of second-stage problems goes to first.

Small problems go to compiled pivoting methods, and large ones to the interior-point method or to HiGHS.
No engine is trusted: `subproblems` checks what it reports.
"""

from dataclasses import replace

import numpy as np

from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.twostage.active_set_engine import ActiveSetEngine
from scenarist.workers.twostage.batch import (
    INFEASIBLE,
    OPTIMAL,
    Batch,
    BatchRequest,
    Engine,
    UncheckedSolutions,
    WarmStarts,
)
from scenarist.workers.twostage.interior_engine import InteriorEngine
from scenarist.workers.twostage.simplex_engine import SimplexEngine

LARGEST_KERNEL_LP = 2000  # rows; beyond that, other methods exploit sparsity better
LARGEST_SHARED_QP = 400  # rows plus variables for the kernel, if all scenarios share D and W
LARGEST_VARYING_QP = 100  # the same if they do not, so that each needs a factorisation
# A large LP goes to HiGHS if a factorisation takes more multiplications than this per row and variable.
MAX_INTERIOR_LP_WORK = 1000

# A batch for HiGHS has at most so many scenarios, and so many entries of data in all.
HIGHS_BATCH_SCENARIOS, HIGHS_BATCH_ENTRIES = 512, 2**18


def suits_kernels(stage: SecondStage) -> bool:
    """Return whether a second stage is small enough for the compiled pivoting methods."""
    if not stage.quadratic:
        return stage.m <= LARGEST_KERNEL_LP
    return stage.n + stage.m <= (LARGEST_VARYING_QP if stage.is_random("D", "W") else LARGEST_SHARED_QP)


def choose_engine(stage: SecondStage) -> Engine:
    """Return the engine that suits a second stage's kind and size."""
    if suits_kernels(stage):
        return ActiveSetEngine(stage) if stage.quadratic else SimplexEngine(stage)
    if stage.quadratic:
        return InteriorEngine(stage)
    highs = HighsEngine(stage)  # which also finds the Farkas rays of infeasible scenarios
    interior = InteriorEngine(stage, second_resort=highs)
    return interior if interior.multiplications <= MAX_INTERIOR_LP_WORK * (stage.n + stage.m) else highs


class _ScenarioPrograms:
    """Makes a `Program` of any scenario of a batch. Matrices that are not random are shared by all."""

    def __init__(self, stage: SecondStage) -> None:
        self._stage = stage
        self._template = stage.program(stage.base[stage.positions], np.zeros(stage.n_first))

    def of(self, batch: Batch, s: int) -> Program:
        """Return the program of the batch's scenario s."""
        stage = self._stage
        data = stage.flat_vector(batch.values[:, s])
        return replace(
            self._template,
            cost=data[stage.spans["d"]],
            hessian=stage.matrix("D", data) if stage.is_random("D") else self._template.hessian,
            matrix=stage.matrix("W", data) if stage.is_random("W") else self._template.matrix,
            row_lower=batch.row_lower[:, s].copy(),
            row_upper=batch.row_upper[:, s].copy(),
            lower=data[stage.spans["y_lower"]],
            upper=data[stage.spans["y_upper"]],
        )


class HighsEngine:
    """Solves large LPs by the dual simplex method of HiGHS, from each scenario's last basis."""

    compiled = False
    pack_size = 1
    starts_from_others = True

    def __init__(self, stage: SecondStage) -> None:
        self._stage = stage
        self._programs = _ScenarioPrograms(stage)
        self._matrix_varies = stage.is_random("W")
        self._columns_vary = stage.is_random("d", "y_lower", "y_upper")
        self._all_rows = np.arange(stage.m, dtype=np.int32)
        self._all_columns = np.arange(stage.n, dtype=np.int32)
        self.longest_batch = max(1, min(HIGHS_BATCH_SCENARIOS, HIGHS_BATCH_ENTRIES // len(stage.base)))

    def new_warm_starts(self, size: int) -> WarmStarts:
        """Return an empty place for each scenario's basis."""
        return np.full(size, None)

    def solve(self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest) -> UncheckedSolutions:
        """Solve each scenario from its basis, and update that in place."""
        solutions = UncheckedSolutions.blank(self._stage.n, self._stage.m, batch.size)
        tolerance = float(np.median(request.allowed_violations(1).max(axis=0)))
        # The model is new for each batch, so that no hidden state can make a solution depend on the pool.
        model = HighsModel(
            self._programs.of(batch, 0), presolve="off", primal_feasibility_tolerance=tolerance
        )
        highs = model.highs
        row_lower, row_upper = batch.row_lower.T.copy(), batch.row_upper.T.copy()
        for s in range(batch.size):
            basis = warm_starts[s]
            if self._matrix_varies:
                model.load(self._programs.of(batch, s))
                if basis is None and s > 0:  # loading has discarded the previous scenario's basis
                    basis = warm_starts[s - 1]
            else:
                highs.changeRowsBounds(self._stage.m, self._all_rows, row_lower[s], row_upper[s])
                if self._columns_vary:
                    program = self._programs.of(batch, s)
                    highs.changeColsCost(self._stage.n, self._all_columns, program.cost)
                    model.set_bounds(program.lower, program.upper)
            if basis is not None:
                highs.setBasis(basis)

            outcome = model.run()
            solutions.work += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            if outcome == "optimal":
                solution = highs.getSolution()
                solutions.status[s] = OPTIMAL
                solutions.y[:, s] = solution.col_value
                solutions.z[:, s] = solution.row_dual
                warm_starts[s] = highs.getBasis()
            elif outcome == "infeasible" and highs.getDualRayExist()[1]:
                solutions.status[s] = INFEASIBLE
                solutions.z[:, s] = highs.getDualRay()[2]
        return solutions
