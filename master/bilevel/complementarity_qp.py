"""A convex QP with complementarity pairs, on which branch and bound works.

Each pair has two members, of which at least one must be at its bound. A member is a variable or a row of the
constraints, and both are called quantities. Fixing one member of every pair leaves a convex QP, which is one
piece of the feasible set. Leaving some pairs undecided gives a relaxation.
"""

from dataclasses import dataclass, replace

import casadi
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.problems.nonlinear.smoothness import is_affine, is_smooth
from scenarist.workers.bilevel.functions import SEMIDEFINITE_TOLERANCE
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.solvers.solution import Solution

UNDECIDED = -1
Sides = NDArray[np.int8]  # for each pair, the member that is fixed at its bound: 0, 1 or UNDECIDED

CONFLICT_TOLERANCE = 1e-7  # a weight in a proof of infeasibility counts above this share of the largest


@dataclass(frozen=True)
class ComplementarityQP:
    """A convex program, and the pairs of its quantities that must be complementary."""

    program: Program
    members: Ints  # a row for each pair; the quantities are numbered as the variables and then the rows
    signs: Floats  # 1 if a member's bound is its lower one, and −1 if the upper
    objective_unit: float = 1.0  # the model's objective is the program's times this

    @property
    def quantity_bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of the variables and then the rows."""
        program = self.program
        return np.append(program.lower, program.row_lower), np.append(program.upper, program.row_upper)

    def slacks(self, w: Floats) -> Floats:
        """Return each member's distance from its bound at the point w, with a row for each pair."""
        lower, upper = self.quantity_bounds
        values = np.append(w, self.program.matrix @ w)[self.members]
        return np.where(self.signs > 0, values - lower[self.members], upper[self.members] - values)

    def nearest_piece(self, w: Floats, sides: Sides | None = None) -> Sides:
        """Return the sides with each undecided pair, or every pair, fixed on the member with less slack."""
        nearer = self.slacks(w).argmin(axis=1).astype(np.int8)
        return nearer if sides is None else np.where(sides == UNDECIDED, nearer, sides)

    def solve(self, sides: Sides, deadline: float) -> Solution:
        """Solve the convex program in which these members are fixed, and undecided pairs are ignored."""
        decided = np.flatnonzero(sides != UNDECIDED)
        fixed = self.members[decided, sides[decided]]
        is_lower = self.signs[decided, sides[decided]] > 0
        at_lower, at_upper = fixed[is_lower], fixed[~is_lower]
        given_lower, given_upper = self.quantity_bounds
        lower, upper = given_lower.copy(), given_upper.copy()
        upper[at_lower] = given_lower[at_lower]
        lower[at_upper] = given_upper[at_upper]
        n = self.program.n
        restricted = replace(
            self.program, lower=lower[:n], upper=upper[:n], row_lower=lower[n:], row_upper=upper[n:]
        )
        return solve_continuous(restricted, deadline)

    def conflicts(self, sides: Sides, dual_ray: Floats) -> Ints:
        """Return the pairs whose sides a piece's Farkas certificate uses, those of most weight first."""
        pairs = np.arange(len(sides))
        weights = np.append(-dual_ray @ self.program.matrix, dual_ray)
        on_fixing = -self.signs[pairs, sides] * weights[self.members[pairs, sides]]
        count = int((on_fixing > CONFLICT_TOLERANCE * np.abs(weights).max()).sum())
        return np.argsort(-on_fixing, kind="stable")[:count]

    def components(self) -> list[tuple[Ints, "ComplementarityQP"]]:
        """Return the independent parts, each with its variables. They leave out the objective's constant."""
        program = self.program
        size = program.n + program.m
        pair_edges = sparse.coo_array((np.ones(len(self.members)), tuple(self.members.T)), (size, size))
        no_edges = sparse.csr_array((program.m, program.m))
        graph = sparse.block_array([[abs(program.hessian), None], [abs(program.matrix), no_edges]])
        _, labels = connected_components(graph + pair_edges, directed=False)
        # Parts with no pairs, or no variables, join the first that has pairs.
        paired_labels = labels[self.members]
        labels = np.where(np.isin(labels, paired_labels), labels, paired_labels.min(initial=labels.max()))
        return [self._component(np.flatnonzero(labels == label)) for label in np.unique(labels)]

    def _component(self, quantities: Ints) -> tuple[Ints, "ComplementarityQP"]:
        """Return the variables among these quantities, and the part of the problem that they make up."""
        whole = self.program
        columns = quantities[quantities < whole.n]
        rows = quantities[quantities >= whole.n] - whole.n
        pairs = np.isin(self.members[:, 0], quantities)
        program = Program(
            cost=whole.cost[columns],
            hessian=whole.hessian[columns][:, columns],
            matrix=whole.matrix[rows][:, columns],
            row_lower=whole.row_lower[rows],
            row_upper=whole.row_upper[rows],
            lower=whole.lower[columns],
            upper=whole.upper[columns],
            integer=whole.integer[columns],
        )
        members = np.searchsorted(quantities, self.members[pairs])
        return columns, ComplementarityQP(program, members, self.signs[pairs], self.objective_unit)


def as_complementarity_qp(model: NonlinearModel) -> ComplementarityQP | None:
    """Return a model as matrices, or None unless its rows are affine and its objective a convex quadratic."""
    w, xi = model.values.sx_in()
    objective, rows = (casadi.vec(casadi.SX(part)) for part in model.values.call([w, xi]))
    if not (is_affine(rows, w) and is_affine(casadi.gradient(objective, w), w) and is_smooth(objective, w)):
        return None

    # The coefficients are the values and derivatives at the origin.
    n = model.n
    evaluator = Evaluator(model)
    origin = np.zeros((1, n))
    constant, row_constants = evaluator.values(origin, NO_XI)
    cost, jacobian = evaluator.first_derivatives(origin, NO_XI)
    upper_nonzeros = evaluator.second_derivatives(origin, NO_XI, 1.0, 0.0)[0][0]
    upper_triangle = sparse.csc_array((upper_nonzeros, model.derivatives.hessian), (n, n))
    hessian = sparse.csc_array(upper_triangle + sparse.triu(upper_triangle, 1).T)
    hessian.eliminate_zeros()
    matrix = sparse.csc_array((jacobian[0], model.derivatives.jacobian), (model.m, n))
    matrix.eliminate_zeros()
    if not all(np.isfinite(part).all() for part in (constant, row_constants, cost, jacobian, hessian.data)):
        return None

    quadratic_columns = np.unique(hessian.indices)
    eigenvalues = np.linalg.eigvalsh(hessian[quadratic_columns][:, quadratic_columns].toarray())
    if eigenvalues.min(initial=0) < -SEMIDEFINITE_TOLERANCE * eigenvalues.max(initial=0):
        return None

    unit = float(np.abs(np.append(cost, hessian.data)).max()) or 1.0
    program = Program(
        cost=cost[0] / unit,
        hessian=hessian / unit,
        matrix=matrix,
        row_lower=model.lower[n:] - row_constants[0],
        row_upper=model.upper[n:] - row_constants[0],
        lower=model.lower[:n],
        upper=model.upper[:n],
        integer=np.zeros(n, bool),
        constant=float(constant[0, 0]) / unit,
    )
    return ComplementarityQP(program, model.pairs.quantities, model.pairs.signs, unit)
