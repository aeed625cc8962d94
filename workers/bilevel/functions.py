"""A follower's objective and constraints, with their derivatives in its variables y, at many points at once.

`points` has a row of all the variables v = (x, y) for each scenario, and `xi` a row of that scenario's data.
"""

from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import Expression
from scenarist.problems.nonlinear.smoothness import is_affine
from scenarist.workers.nonlinear.evaluator import BatchedFunction

SEMIDEFINITE_TOLERANCE = 1e-12  # a negative eigenvalue this small, relative to the largest, is rounding error

SparsityPattern = tuple[Ints, Ints]  # the row and the column of each nonzero


class Linearisation(NamedTuple):
    """A follower's functions and their first derivatives in y, with a row for each point."""

    objective: Floats
    constraints: Floats  # g, then h
    gradient: Floats
    jacobian: Floats  # its nonzeros


class FollowerFunctions:
    """The functions of one follower, which minimises f over y subject to g ≤ 0, h = 0 and bounds."""

    def __init__(self, model: BilevelModel, number: int) -> None:
        level = model.followers[number]
        v, xi = model.symbols()
        y = v[level.columns.tolist()]
        f, g, h = level.expressions(v, xi)
        constraints = casadi.vertcat(g, h)
        gradient = casadi.densify(casadi.gradient(f, y))
        jacobian = casadi.jacobian(constraints, y)

        self.columns = level.columns  # of y within v
        self.lower, self.upper = model.lower[level.columns], model.upper[level.columns]
        self.inequality_count: int = g.numel()
        self.equality_count: int = h.numel()
        others = np.setdiff1d(np.arange(model.n), level.columns).tolist()
        # Whether the feasible set moves with the other players' variables.
        self.has_coupled_constraints = bool(
            others and constraints.numel() and casadi.depends_on(constraints, v[others])
        )
        self.is_qp = is_affine(casadi.vertcat(constraints, gradient), y)  # though perhaps not a convex one
        self.is_lp = self.is_qp and is_affine(f, y)

        hessian = casadi.jacobian(gradient, y) if self.is_qp else casadi.SX(y.numel(), y.numel())
        self.jacobian_pattern = _pattern_of(jacobian)
        self.hessian_pattern = _pattern_of(hessian)
        self._values = BatchedFunction(casadi.Function("values", [v, xi], [f, constraints]))
        self._first_order = BatchedFunction(
            casadi.Function("first", [v, xi], [f, constraints, gradient, jacobian])
        )
        self._hessian = BatchedFunction(casadi.Function("hessian", [v, xi], [hessian]))
        self._jacobian_in_v = casadi.Function("jacobian_in_v", [v, xi], [casadi.jacobian(constraints, v)])

    def values(self, points: Floats, xi: Floats) -> tuple[Floats, Floats]:
        """Return the objective at each point, and a row of (g, h) for each."""
        objective, constraints = self._values(points, xi)
        return objective[:, 0], constraints

    def linearise(self, points: Floats, xi: Floats) -> Linearisation:
        """Return the functions and their first derivatives."""
        objective, constraints, gradient, jacobian = self._first_order(points, xi)
        return Linearisation(objective[:, 0], constraints, gradient, jacobian)

    def hessian(self, points: Floats, xi: Floats) -> Floats:
        """Return the nonzeros of a QP's Hessian, with a row for each point."""
        return self._hessian(points, xi)[0]

    def dense_jacobian(self, nonzeros: Floats) -> Floats:
        """Return the Jacobian in y as a matrix, from one row of `Linearisation.jacobian`."""
        matrix = np.zeros((self.inequality_count + self.equality_count, len(self.columns)))
        matrix[self.jacobian_pattern] = nonzeros
        return matrix

    def jacobian_in_v(self, point: Floats, xi: Floats) -> Floats:
        """Return the Jacobian of (g, h) in all the players' variables, at one point."""
        return self._jacobian_in_v(point, xi).full()

    def violation(self, constraints: Floats) -> Floats:
        """Return the largest constraint violation in each row of (g, h), or ∞ if one is undefined."""
        g, h = constraints[:, : self.inequality_count], constraints[:, self.inequality_count :]
        return np.nan_to_num(np.hstack([g, np.abs(h)]).max(axis=1, initial=0.0), nan=np.inf)

    def is_convex_qp(self, points: Floats, xi: Floats) -> bool:
        """Return whether the problem is an LP, or a QP that is convex at all these points."""
        if self.is_lp:
            return True
        if not self.is_qp:
            return False
        rows, columns = self.hessian_pattern
        entries = self.hessian(points, xi)
        if (rows == columns).all() or not np.isfinite(entries).all():
            return bool((entries >= 0).all())
        entries = np.unique(entries, axis=0)
        hessians = np.zeros((len(entries), len(self.columns), len(self.columns)))
        hessians[:, rows, columns] = entries
        eigenvalues = np.linalg.eigvalsh(hessians)
        return bool((eigenvalues[:, 0] >= -SEMIDEFINITE_TOLERANCE * np.abs(eigenvalues).max(axis=1)).all())

    def with_responses(self, point: Floats, responses: Floats) -> Floats:
        """Return a copy of one point for each row of `responses`, with that row as its y."""
        points = np.tile(point, (len(responses), 1))
        points[:, self.columns] = responses
        return points


def _pattern_of(matrix: Expression) -> SparsityPattern:
    rows, columns = np.array(matrix.sparsity().get_triplet(), int)
    return rows, columns
