"""The solvers that a batch goes to first. Their answers are claims, checked afterwards."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.solvers.interior import PiqpModel
from scenarist.workers.twostage.batch import INFEASIBLE, OPTIMAL, Answers, Batch, Request, Starts
from scenarist.workers.twostage.quadratic_engine import ActiveSetEngine
from scenarist.workers.twostage.simplex_engine import SimplexEngine

LARGEST_SHARED_QP, LARGEST_VARYING_QP = 400, 100  # rows plus variables
LARGEST_KERNEL_LP = 2000  # rows; beyond, HiGHS exploits sparsity better


class Engine(Protocol):
    compiled: bool
    longest_batch: int  # limits and Ctrl-C are noticed between batches

    def new_starts(self, size: int) -> Starts: ...

    def solve(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        """Updates `starts`."""


def choose_engine(stage: SecondStage) -> Engine:
    if not stage.quadratic:
        return SimplexEngine(stage) if stage.m <= LARGEST_KERNEL_LP else HighsEngine(stage)
    largest = LARGEST_VARYING_QP if stage.is_random("D", "W") else LARGEST_SHARED_QP
    return ActiveSetEngine(stage) if stage.n + stage.m <= largest else SparseQpEngine(stage)


class _ScenarioPrograms:
    """One Program per scenario, with the matrices shared where they are not random."""

    def __init__(self, stage: SecondStage) -> None:
        self.stage = stage
        self.template = stage.program(stage.base[stage.positions], np.zeros(stage.n_first))

    def at(self, batch: Batch, s: int) -> Program:
        stage = self.stage
        data = stage.data(batch.values[:, s])
        return replace(
            self.template,
            cost=data[stage.spans["d"]],
            hessian=stage.matrix("D", data) if stage.is_random("D") else self.template.hessian,
            matrix=stage.matrix("W", data) if stage.is_random("W") else self.template.matrix,
            row_lower=batch.row_lower[:, s].copy(),
            row_upper=batch.row_upper[:, s].copy(),
            lower=data[stage.spans["y_lower"]],
            upper=data[stage.spans["y_upper"]],
        )


class HighsEngine:
    """The dual simplex method from each scenario's last basis."""

    compiled = False

    def __init__(self, stage: SecondStage) -> None:
        self._stage, self._programs = stage, _ScenarioPrograms(stage)
        self.longest_batch = max(1, min(512, 2**18 // len(stage.base)))

    def new_starts(self, size: int) -> Starts:
        return np.full(size, None)

    def solve(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        stage = self._stage
        answers = Answers.blank(stage.n, stage.m, batch.size)
        # A new model per batch: no hidden solver state can make an answer depend on the pool.
        tolerance = float(np.median(request.allowed(1).max(axis=0)))
        model = HighsModel(
            self._programs.at(batch, 0), presolve="off", primal_feasibility_tolerance=tolerance
        )
        highs, rows, columns = (
            model.highs,
            np.arange(stage.m, dtype=np.int32),
            np.arange(stage.n, dtype=np.int32),
        )
        row_lower, row_upper = batch.row_lower.T.copy(), batch.row_upper.T.copy()
        new_matrix, new_columns = stage.is_random("W"), stage.is_random("d", "y_lower", "y_upper")
        for s in range(batch.size):
            if new_matrix:
                model.load(self._programs.at(batch, s))
            else:
                highs.changeRowsBounds(stage.m, rows, row_lower[s], row_upper[s])
                if new_columns:
                    program = self._programs.at(batch, s)
                    highs.changeColsCost(stage.n, columns, program.cost)
                    model.set_bounds(program.lower, program.upper)
            basis = starts[s - 1] if starts[s] is None and s and new_matrix else starts[s]
            if basis is not None:
                highs.setBasis(basis)
            outcome = model.run()
            answers.work += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            if outcome == "optimal":
                found = highs.getSolution()
                answers.status[s], answers.y[:, s], answers.z[:, s] = OPTIMAL, found.col_value, found.row_dual
                starts[s] = highs.getBasis()
            elif outcome == "infeasible" and highs.getDualRayExist()[1]:
                answers.status[s], answers.z[:, s] = INFEASIBLE, highs.getDualRay()[2]
        return answers


class SparseQpEngine:
    compiled = False

    def __init__(self, stage: SecondStage) -> None:
        self._stage, self._programs = stage, _ScenarioPrograms(stage)
        self.longest_batch = max(1, min(64, 2**16 // len(stage.base)))

    def new_starts(self, size: int) -> Starts:
        return np.zeros((size, 0))

    def solve(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        answers, model = Answers.blank(self._stage.n, self._stage.m, batch.size), PiqpModel()
        for s in range(batch.size):
            found = model.solve(self._programs.at(batch, s), gap=0.5 * request.epsilon)
            answers.work += found.work
            if found.outcome == "optimal":
                answers.status[s], answers.y[:, s], answers.z[:, s] = OPTIMAL, found.x, found.z
        return answers
