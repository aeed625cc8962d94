"""The engine that solves second-stage LPs by HiGHS, one scenario after another."""

from dataclasses import replace

import numpy as np

from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.twostage.batch import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    Batch,
    BatchRequest,
    UncheckedSolutions,
    WarmStarts,
)

BATCH_SCENARIOS, BATCH_ENTRIES = 512, 2**18  # the most scenarios in a batch, and entries of data in all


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
        self.longest_batch = max(1, min(BATCH_SCENARIOS, BATCH_ENTRIES // len(stage.base)))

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
            elif outcome == "infeasible" and highs.getDualRayExist()[1]:
                solutions.status[s] = INFEASIBLE
                solutions.z[:, s] = highs.getDualRay()[2]
            if solutions.status[s] != FAILED:
                warm_starts[s] = highs.getBasis()
        return solutions
