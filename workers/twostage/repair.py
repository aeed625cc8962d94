"""Makes the nearly feasible point at which a dual method stopped feasible, so that its cost bounds the error.

Each side of each row gets a direction in y that reduces its violation at unit rate, and that violates no
other row or bound however far it is followed (Birge and Wallace, 1988). A shortage or surplus variable is the
usual one. The 2m sides of the rows are numbered with the lower sides first.
"""

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Sparse
from scenarist.problems.core.program import Program, recession_bounds
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.twostage.batch import Batch
from scenarist.workers.twostage.certify import Certifier

LARGEST_SEARCHED = 64  # rows plus variables, up to which an LP seeks directions that no single variable gives
MIN_COST = 1e-3  # per unit of a variable or of a violation, so that nothing counts as free
EPSILON_SHARE = 0.25  # of the allowed error, which the repair of one violation may cost
MAX_VIOLATION = 0.1  # which is never exceeded, however cheap the repair


class FeasibilityRepair:
    """The repair directions of a second stage, and the cost of following them."""

    def __init__(self, stage: SecondStage, certifier: Certifier) -> None:
        self._certifier = certifier
        # With every random entry at one, random bounds count as finite.
        program = stage.program(np.ones(len(stage.positions)), np.zeros(stage.n_first))
        program.matrix.eliminate_zeros()
        cone = _recession_cone(stage, program)
        variable_costs = np.abs(program.cost) + program.hessian.diagonal() + MIN_COST
        is_bounded = np.concatenate([cone.row_lower == 0, cone.row_upper == 0])

        self._directions = _single_variable_directions(cone, variable_costs)
        if stage.n + stage.m <= LARGEST_SEARCHED:
            lacks_direction = is_bounded & (np.diff(self._directions.indptr) == 0)
            self._directions += _combined_directions(cone, variable_costs, lacks_direction)

        side_costs = variable_costs @ abs(self._directions)
        row_costs = np.where(is_bounded & (side_costs == 0), np.inf, side_costs).reshape(2, -1)
        # The cost of repairing a unit of violation, laid out as in `BatchRequest.allowed_violations`.
        self._unit_costs = np.hstack([row_costs, _bound_costs(program.matrix, variable_costs, row_costs)])

    def affordable_violations(self, epsilon: float) -> Floats | None:
        """Return violations of which a few together can probably be repaired for less than `epsilon`.

        Returns None if nothing can be repaired.
        """
        if not np.isfinite(self._unit_costs[self._unit_costs > 0]).any():
            return None
        affordable: Floats = EPSILON_SHARE * epsilon / np.maximum(self._unit_costs, MIN_COST)
        return np.minimum(affordable, MAX_VIOLATION)

    def repaired(self, batch: Batch, y: Floats) -> Floats:
        """Return y moved along the direction of each row that it violates. It must be within its bounds."""
        activity = self._certifier.row_activity(batch, y)
        violations = np.concatenate([batch.row_lower - activity, activity - batch.row_upper])
        return np.ascontiguousarray(y + self._directions @ np.maximum(violations, 0))


def _recession_cone(stage: SecondStage, program: Program) -> Program:
    """Return the constraints on a direction along which y stays feasible in every scenario.

    Variables with random coefficients in W may not move.
    """
    movable = np.ones(stage.n, bool)
    movable[stage.patterns["W"].columns[stage.random_entries("W")]] = False
    return Program.linear(
        np.zeros(stage.n),
        program.matrix,
        row_lower=recession_bounds(program.row_lower),
        row_upper=recession_bounds(program.row_upper),
        lower=np.where(movable, recession_bounds(program.lower), 0.0),
        upper=np.where(movable, recession_bounds(program.upper), 0.0),
    )


def _bound_costs(matrix: Sparse, variable_costs: Floats, row_costs: Floats) -> Floats:
    """Return the cost of moving each variable up by one (first row) and down by one (second row).

    That includes the repair of the rows that the move disturbs.
    """
    entries = matrix.tocoo()
    costs = []
    for move in (1, -1):
        disturbed_side = np.where(move * entries.data > 0, 1, 0)  # a row that rises may pass its upper bound
        entry_costs = np.abs(entries.data) * row_costs[disturbed_side, entries.row]
        costs.append(variable_costs + np.bincount(entries.col, entry_costs, len(variable_costs)))
    return np.array(costs)


def _single_variable_directions(cone: Program, variable_costs: Floats) -> Sparse:
    """Return a column for each side of each row, which moves the cheapest variable that repairs it alone.

    The column is zero if there is no such variable.
    """
    # Each entry of the matrix gives two candidates: its variable moves up, or down.
    entries = cone.matrix.tocoo()
    rows, columns = np.tile(entries.row, 2), np.tile(entries.col, 2)
    moves = np.repeat([1.0, -1.0], entries.nnz)
    effects = moves * np.tile(entries.data, 2)

    blocked_by_row = np.where(effects > 0, cone.row_upper[rows], cone.row_lower[rows]) == 0
    move_numbers = np.where(moves < 0, columns + cone.n, columns)
    blocking_rows = np.bincount(move_numbers, blocked_by_row, 2 * cone.n)[move_numbers]
    blocked_by_another_row = blocking_rows > blocked_by_row
    unlimited = np.where(moves > 0, cone.upper[columns], cone.lower[columns]) != 0
    usable = np.flatnonzero(unlimited & ~blocked_by_another_row & (effects != 0))

    unit_costs = variable_costs[columns[usable]] / np.abs(effects[usable])
    cheapest_first = usable[np.argsort(unit_costs, kind="stable")]
    repaired_sides = np.where(effects < 0, rows + cone.m, rows).astype(np.int64)
    sides, first = np.unique(repaired_sides[cheapest_first], return_index=True)
    best = cheapest_first[first]
    steps = moves[best] / np.abs(effects[best])
    return sparse.csc_array((steps, (columns[best], sides)), (cone.n, 2 * cone.m))


def _combined_directions(cone: Program, variable_costs: Floats, wanted: Flags) -> Sparse:
    """Return a column for each side of each row. For the `wanted` ones, an LP seeks the cheapest repair."""
    directions = np.zeros((cone.n, 2 * cone.m))
    if not wanted.any():
        return sparse.csc_array(directions)
    # The direction is split into its positive and negative parts, which makes its cost linear.
    program = Program.linear(
        np.tile(variable_costs, 2),
        sparse.hstack([cone.matrix, -cone.matrix], format="csc"),
        row_lower=cone.row_lower,
        row_upper=cone.row_upper,
        lower=np.zeros(2 * cone.n),
        upper=np.concatenate([cone.upper, -cone.lower]),
    )
    model = HighsModel(program, presolve="off")
    for side in np.flatnonzero(wanted).tolist():
        row = side % cone.m
        change = 1.0 if side < cone.m else -1.0
        lower, upper = cone.row_lower[row], cone.row_upper[row]
        model.highs.changeRowBounds(row, lower + change, upper + change)
        solution = model.solve()
        if solution.outcome == "optimal":
            directions[:, side] = solution.x[: cone.n] - solution.x[cone.n :]
        model.highs.changeRowBounds(row, lower, upper)
    return sparse.csc_array(directions)
