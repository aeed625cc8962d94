"""Makes the nearly feasible point at which a dual method stopped feasible, to certify its error.

Each side of each row gets a direction that mends that row and harms no other row or bound, however far
it is followed (Birge and Wallace, 1988). A shortage or surplus variable is the usual one.
"""

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Sparse
from scenarist.problems.core.program import Program, recession_bounds
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.solvers.highs import HighsModel
from scenarist.workers.twostage.batch import Batch
from scenarist.workers.twostage.certify import Certifier

LARGEST_SEARCHED = 64  # rows plus variables up to which an LP looks for what single variables cannot mend


class Repair:
    def __init__(self, stage: SecondStage, certifier: Certifier) -> None:
        self._certifier = certifier
        # Random bounds count as finite, and variables with random coefficients stay where they are.
        program = stage.program(np.ones(len(stage.positions)), np.zeros(stage.n_first))
        program.matrix.eliminate_zeros()
        movable = np.ones(stage.n, bool)
        movable[stage.patterns["W"].columns[stage.random_entries("W")]] = False
        cone = Program.linear(
            np.zeros(stage.n),
            program.matrix,
            recession_bounds(program.row_lower),
            recession_bounds(program.row_upper),
            np.where(movable, recession_bounds(program.lower), 0.0),
            np.where(movable, recession_bounds(program.upper), 0.0),
        )
        prices = np.abs(program.cost) + program.hessian.diagonal() + 1e-3
        self._directions = _single_variables(cone, prices)
        wanted = np.concatenate([cone.row_lower == 0, cone.row_upper == 0])
        if stage.n + stage.m <= LARGEST_SEARCHED:
            self._directions += _combinations(cone, prices, wanted & (np.diff(self._directions.indptr) == 0))
        # The price of a unit of violation. Moving a variable back within its bounds disturbs its rows.
        costs = prices @ abs(self._directions)
        rows = np.where(wanted & (costs == 0), np.inf, costs).reshape(2, -1)
        entries = program.matrix.tocoo()
        variables = [
            prices
            + np.bincount(
                entries.col, np.abs(entries.data) * rows[1 * (move * entries.data > 0), entries.row], stage.n
            )
            for move in (1, -1)
        ]
        self._prices = np.hstack([rows, variables])

    def slacks(self, epsilon: float) -> Floats | None:
        """Violations that can probably be mended, a few together, for less than `epsilon`."""
        slacks = np.minimum(0.25 * epsilon / np.maximum(self._prices, 1e-3), 0.1)
        return slacks if np.isfinite(self._prices[self._prices > 0]).any() else None

    def mended(self, batch: Batch, y: Floats) -> Floats:
        """`y` must lie within its bounds."""
        activity = self._certifier.activity(batch, y)
        breaches = np.concatenate([batch.row_lower - activity, activity - batch.row_upper])
        return np.ascontiguousarray(y + self._directions @ np.maximum(breaches, 0))


def _single_variables(cone: Program, prices: Floats) -> Sparse:
    """Variables × row sides (lower sides first): the cheapest single variable that mends each."""
    entries = cone.matrix.tocoo()
    rows, columns = np.tile(entries.row, 2), np.tile(entries.col, 2)
    moves = np.repeat([1.0, -1.0], entries.nnz)
    effects = moves * np.tile(entries.data, 2)
    harms = np.where(effects > 0, cone.row_upper[rows], cone.row_lower[rows]) == 0
    move_index = columns + cone.n * (moves < 0)
    harms_others = np.bincount(move_index, harms, 2 * cone.n)[move_index] > harms
    unlimited = np.where(moves > 0, cone.upper[columns], cone.lower[columns]) != 0
    usable = np.flatnonzero(unlimited & ~harms_others & (effects != 0))
    usable = usable[np.argsort(prices[columns[usable]] / np.abs(effects[usable]), kind="stable")]
    sides, first = np.unique((rows + cone.m * (effects < 0))[usable], return_index=True)
    best = usable[first]
    return sparse.csc_array(
        (moves[best] / np.abs(effects[best]), (columns[best], sides)), (cone.n, 2 * cone.m)
    )


def _combinations(cone: Program, prices: Floats, wanted: Flags) -> Sparse:
    directions = np.zeros((cone.n, 2 * cone.m))
    if wanted.any():
        limits = np.concatenate([cone.upper, -cone.lower])
        matrix = sparse.hstack([cone.matrix, -cone.matrix], format="csc")
        split = Program.linear(
            np.tile(prices, 2), matrix, cone.row_lower, cone.row_upper, np.zeros(2 * cone.n), limits
        )
        model = HighsModel(split, presolve="off")
        for side in np.flatnonzero(wanted).tolist():
            row, change = side % cone.m, 1.0 if side < cone.m else -1.0
            lower, upper = cone.row_lower[row], cone.row_upper[row]
            model.highs.changeRowBounds(row, lower + change, upper + change)
            if (found := model.solve()).outcome == "optimal":
                directions[:, side] = found.x[: cone.n] - found.x[cone.n :]
            model.highs.changeRowBounds(row, lower, upper)
    return sparse.csc_array(directions)
