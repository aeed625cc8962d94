"""The extensive form, or deterministic equivalent: one program in x and every scenario's recourse yₖ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.convexity import check_scenario_hessians
from scenarist.problems.twostage.model import SecondStage, TwoStageModel
from scenarist.problems.twostage.risk import MeanCVaR
from scenarist.problems.uncertainty.scenarios import ListedScenarios

MAX_ENTRIES = 2 * 10**8  # which take about 10 GB while they are assembled


@dataclass(frozen=True)
class _ScenarioStack:
    """The second stage's data in all the scenarios, from which the extensive form's blocks are made."""

    stage: SecondStage
    values: Floats  # random entries × scenarios
    probabilities: Floats
    check_time: Callable[[], object]

    @property
    def constants(self) -> Floats:
        """The constant term of each scenario's cost."""
        return np.asarray(self.stage.field("constant", self.values)[0])

    def vector(self, field: str, weights: Floats | float = 1.0) -> Floats:
        """Return the scenarios' vectors one after another, each multiplied by its weight."""
        return (self.stage.field(field, self.values) * weights).T.ravel()

    def block_column(self, field: str) -> Sparse:
        """Return the scenarios' matrices one below another."""
        return self._matrix(field, 1.0, diagonal=False)

    def block_diagonal(self, field: str, weights: Floats | float = 1.0) -> Sparse:
        """Return the scenarios' matrices along a diagonal, each multiplied by its weight."""
        return self._matrix(field, weights, diagonal=True)

    def _matrix(self, field: str, weights: Floats | float, diagonal: bool) -> Sparse:
        self.check_time()
        count = len(self.probabilities)
        rows, columns, (height, width) = self.stage.patterns[field]
        column_step = width if diagonal else 0
        all_rows = rows[:, None] + height * np.arange(count)
        all_columns = columns[:, None] + column_step * np.arange(count)
        entries = self.stage.field(field, self.values) * weights
        shape = (height * count, width * count if diagonal else width)
        matrix = sparse.csc_array((entries.ravel(), (all_rows.ravel(), all_columns.ravel())), shape=shape)
        matrix.eliminate_zeros()
        self.check_time()
        return matrix


def extensive_form(model: TwoStageModel, check_time: Callable[[], object] = lambda: None) -> Program:
    """Return the model as one program in (x, y₀, y₁, …), followed under CVaR by one excess per scenario.

    `check_time` is called between the steps of the assembly, and may raise an exception to end it.
    """
    _check_can_be_formed(model)
    first, second = model.first, model.second
    count = len(model.scenarios)
    xi, probabilities = model.scenarios.block(0, count)
    values = second.realise(xi)
    if second.is_random("D") and not isinstance(
        model.scenarios, ListedScenarios
    ):  # a table is checked beforehand
        check_scenario_hessians("D", second, values, model.scenarios.label)
    stack = _ScenarioStack(second, values, probabilities, check_time)

    mean_weight = 1 - model.risk.weight if model.risk else 1.0
    zeros = sparse.csc_array((first.matrix.shape[0], count * second.n))  # blocks all in CSC stack quickly
    program = Program(
        cost=np.concatenate([first.cost, stack.vector("d", mean_weight * probabilities)]),
        hessian=sparse.block_diag([first.hessian, stack.block_diagonal("D", probabilities)], format="csc"),
        matrix=sparse.block_array(
            [[first.matrix, zeros], [stack.block_column("T"), stack.block_diagonal("W")]], format="csc"
        ),
        row_lower=np.concatenate([first.row_lower, stack.vector("h_lower")]),
        row_upper=np.concatenate([first.row_upper, stack.vector("h_upper")]),
        lower=np.concatenate([first.lower, stack.vector("y_lower")]),
        upper=np.concatenate([first.upper, stack.vector("y_upper")]),
        integer=np.concatenate([first.integer, np.zeros(count * second.n, bool)]),
        constant=first.constant + mean_weight * float(stack.constants @ probabilities),
    )
    if model.risk is None:
        return program
    return _with_cvar(program, model, model.risk, stack)


def _check_can_be_formed(model: TwoStageModel) -> None:
    """Raise an InputError if the extensive form is no QP, or would be too large."""
    count = len(model.scenarios)
    if model.risk and model.second.quadratic:
        raise InputError(
            "the CVaR of a quadratic recourse has no extensive form as a QP; use the L-shaped method"
        )
    entries = count * len(model.second.base)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"the extensive form of {count:,} scenarios would hold {entries:.1e} numbers, "
            f"over the limit of {MAX_ENTRIES:.0e}; use the L-shaped method or fewer samples"
        )


def _with_cvar(program: Program, model: TwoStageModel, risk: MeanCVaR, stack: _ScenarioStack) -> Program:
    """Return the program with the CVaR term, weight × (η + E[u] / (1 − level)), added to its objective.

    Each scenario gets a variable u ≥ 0 for the excess of its cost over η, and the row η − d'y + u ≥ constant.
    """
    count = len(stack.probabilities)
    threshold_column = model.first.n - 1
    program = program.extended(risk.tail_weight * stack.probabilities, lower=0.0)
    program.cost[threshold_column] = risk.weight * model.threshold_unit
    threshold_block = sparse.csc_array(
        (np.full(count, model.threshold_unit), (np.arange(count), np.full(count, threshold_column))),
        shape=(count, model.first.n),
    )
    rows = sparse.hstack([threshold_block, -stack.block_diagonal("d").T, sparse.eye_array(count)])
    return program.with_rows(rows, stack.constants)
