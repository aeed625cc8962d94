"""The exact ℓ1 penalty function of a program with complementarity pairs, and its local models.

    p(w) = F + μ [ Σ |equation| + Σ max(0, −inequality) + Σ |min(a, b)| ]

Here a and b are the slacks of a pair's two members. Bounds on w are kept, and not penalised. A branch says
for each pair whether b is the lesser. On a branch each term in the brackets is the largest of a few smooth
pieces, and has a kink where two of those are equal. Each piece is affine in one of the quantities, which are
the variables and then the rows of the constraints.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import gradient_norms
from scenarist.workers.solvers.highs import HighsModel

ACTIVE_TOLERANCE = 1e-9  # a piece this near to its term's value, or a variable to its bound, is active
RANK_TOLERANCE = 1e-10  # singular values count as zero below this share of the largest
MAX_LP_BOUND = 1e12  # the size of a row's bound in the LP, in units of the radius


class Pieces(NamedTuple):
    """The pieces of all the terms on one branch. Each is sign × (quantity − bound)."""

    term: Ints  # to which it belongs
    quantity: Ints
    sign: Floats  # zero for a piece that does not apply
    bound: Floats

    def values(self, quantities: Floats) -> Floats:
        """Return the value of each piece."""
        return self.sign * (quantities[self.quantity] - self.bound)

    def terms(self, values: Floats) -> Floats:
        """Return the value of each term, which is the largest of zero and the values of its pieces."""
        largest = np.zeros(self.term.max(initial=-1) + 1)
        np.maximum.at(largest, self.term, values)
        return largest


class PenaltyPoint(NamedTuple):
    """A point with its functions and their first derivatives."""

    w: Floats
    objective: float  # F, which is scaled
    quantities: Floats
    gradient: Floats  # of F
    jacobian: Floats  # of the quantities

    def quantities_after(self, step: Floats) -> Floats:
        """Return the quantities after a step, to first order."""
        return self.quantities + self.jacobian @ step


class LinearStep(NamedTuple):
    """The step that minimises the piecewise linear model of p on one branch, within a box."""

    step: Floats
    decrease: float  # of that model
    pieces: Pieces


class ActiveKinks(NamedTuple):
    """The kinks that a step reaches, as equations Φ + A d = 0, and the quadratic model of p along them."""

    pieces: Pieces
    differences: Floats  # the matrix that turns the pieces' values into Φ
    free: Flags  # the variables that are not at a bound
    normals: Floats  # A, in the free variables
    null_space: Floats  # an orthonormal basis Z with A Z = 0
    gradient: Floats  # of the smooth part of p
    hessian: Floats  # of the Lagrangian of that part and the equations

    def correction(self, quantities: Floats) -> Floats:
        """Return the least move of the free variables that puts these quantities on the kinks."""
        return -_least_squares(self.normals, self.differences @ self.pieces.values(quantities))

    def reduced_hessian(self) -> Floats:
        """Return Z'HZ, the Hessian along the kinks."""
        return self.null_space.T @ self.hessian[np.ix_(self.free, self.free)] @ self.null_space


class PenaltyFunction:
    """The function p of one model. Its `weight` and `objective_scale` change as the method goes on."""

    def __init__(self, model: NonlinearModel, start: Floats, weight: float) -> None:
        self.model = model
        self.lower, self.upper = model.lower[: model.n], model.upper[: model.n]
        self._evaluator = Evaluator(model)
        self._members, self._signs = model.pairs
        self._member_bounds = np.where(
            self._signs > 0, model.lower[self._members], model.upper[self._members]
        )
        self.weight = weight  # μ
        # F is the model's objective times this.
        self.objective_scale = gradient_norms(self._evaluator, start, NO_XI).scales().objective

    def evaluate(self, w: Floats) -> PenaltyPoint | None:
        """Return the functions and their derivatives at w, or None if one is not finite."""
        model = self.model
        objective, rows = self._evaluator.values(w[None], NO_XI)
        gradient, nonzeros = self._evaluator.first_derivatives(w[None], NO_XI)
        jacobian = np.eye(model.n + model.m, model.n)
        jacobian[model.n :][model.derivatives.jacobian] = nonzeros[0]
        point = PenaltyPoint(
            w=w,
            objective=self.objective_scale * float(objective[0, 0]),
            quantities=np.append(w, rows),
            gradient=self.objective_scale * gradient[0],
            jacobian=jacobian,
        )
        return point if all(np.isfinite(part).all() for part in point) else None

    def value(self, point: PenaltyPoint) -> float:
        """Return p at a point."""
        return point.objective + self.weight * float(self._terms_at(point).sum())

    def violation(self, point: PenaltyPoint) -> float:
        """Return the largest constraint violation or complementarity residual at a point."""
        return float(self._terms_at(point).max(initial=0.0))

    def _terms_at(self, point: PenaltyPoint) -> Floats:
        """Return each constraint's violation and each pair's complementarity residual."""
        pieces = self.pieces(self.branch_at(point))
        return pieces.terms(pieces.values(point.quantities))

    def slacks(self, point: PenaltyPoint) -> tuple[Floats, Floats]:
        """Return a and b, the distances of the pairs' first and second members from their bounds."""
        slacks = self._signs * (point.quantities[self._members] - self._member_bounds)
        return slacks[:, 0], slacks[:, 1]

    def branch_at(self, point: PenaltyPoint) -> Flags:
        """Return the branch on which a point lies."""
        a, b = self.slacks(point)
        return b < a

    def pieces(self, branch: Flags, relaxed: Ints | None = None) -> Pieces:
        """Return the pieces on a branch. |min(a, b)| is the largest of −a, −b and the lesser of a and b.

        The `relaxed` pairs lack that last piece, so they only need a, b ≥ 0.
        """
        model, members, signs, bounds = self.model, self._members, self._signs, self._member_bounds
        pairs = np.arange(len(branch))
        lesser = branch.astype(int)
        enforced = np.ones(len(pairs))
        if relaxed is not None:
            enforced[relaxed] = 0.0
        groups = [
            Pieces(pairs, members[:, 0], -signs[:, 0], bounds[:, 0]),
            Pieces(pairs, members[:, 1], -signs[:, 1], bounds[:, 1]),
            Pieces(pairs, members[pairs, lesser], enforced * signs[pairs, lesser], bounds[pairs, lesser]),
        ]
        # Each row that is in no pair has a term, with a piece for each of its bounds.
        rows = np.setdiff1d(np.arange(model.n, model.n + model.m), members)
        row_terms = len(pairs) + np.arange(len(rows))
        for sign, row_bounds in ((-1.0, model.lower[rows]), (1.0, model.upper[rows])):
            finite = np.isfinite(row_bounds)
            groups.append(Pieces(row_terms, rows, sign * finite, np.where(finite, row_bounds, 0.0)))
        return Pieces(*map(np.concatenate, zip(*groups, strict=True)))

    def linear_step(
        self, point: PenaltyPoint, branch: Flags, radius: float, relaxed: Ints | None = None
    ) -> LinearStep:
        """Minimise the piecewise linear model of p on a branch, over steps with |d|∞ ≤ radius.

        The LP's variables are the step and the change in each term. They are in units of the radius, so that
        its tolerances do not swallow a short step.
        """
        pieces = self.pieces(branch, relaxed)
        values = pieces.values(point.quantities)
        terms = pieces.terms(values)
        count = len(values)
        # Each term is at least each of its pieces.
        step_columns = sparse.csr_array(-pieces.sign[:, None] * point.jacobian[pieces.quantity])
        term_columns = sparse.csr_array(
            (np.ones(count), (np.arange(count), pieces.term)), (count, len(terms))
        )
        program = Program.linear(
            cost=np.append(point.gradient, np.full(len(terms), self.weight)),
            matrix=sparse.hstack([step_columns, term_columns], format="csc"),
            row_lower=np.maximum((values - terms[pieces.term]) / radius, -MAX_LP_BOUND),
            row_upper=np.full(count, np.inf),
            lower=np.append(np.maximum((self.lower - point.w) / radius, -1), np.full(len(terms), -np.inf)),
            upper=np.append(np.minimum((self.upper - point.w) / radius, 1), np.full(len(terms), np.inf)),
        )
        solution = HighsModel(program, presolve="off").solve()
        if solution.outcome != "optimal":
            raise Stop("stalled", "The linear model of the penalty function cannot be solved.")
        step = radius * solution.x[: len(point.w)]
        terms_after = pieces.terms(pieces.values(point.quantities_after(step)))
        decrease = self.weight * (terms.sum() - terms_after.sum()) - float(point.gradient @ step)
        return LinearStep(step, max(decrease, 0.0), pieces)

    def active_kinks(self, point: PenaltyPoint, pieces: Pieces, step: Floats) -> ActiveKinks:
        """Return the kinks and bounds that a step reaches in the linear model, with the model along them."""
        values = pieces.values(point.quantities_after(step))
        active = np.flatnonzero(values >= pieces.terms(values)[pieces.term] - ACTIVE_TOLERANCE)
        # One active piece of each term joins the smooth part. The others must stay equal to it.
        smooth = active[np.unique(pieces.term[active], return_index=True)[1]]
        tied = np.setdiff1d(active, smooth)
        identity = np.eye(len(values))
        differences = identity[tied] - identity[smooth[pieces.term[tied]]]

        end = point.w + step
        free = np.minimum(end - self.lower, self.upper - end) > ACTIVE_TOLERANCE
        piece_gradients = pieces.sign[:, None] * point.jacobian[pieces.quantity]
        normals = (differences @ piece_gradients)[:, free]
        piece_weights = self.weight * identity[smooth].sum(axis=0)
        gradient = point.gradient + piece_weights @ piece_gradients
        kink_multipliers = _least_squares(normals.T, gradient[free])
        return ActiveKinks(
            pieces=pieces,
            differences=differences,
            free=free,
            normals=normals,
            null_space=linalg.null_space(normals, rcond=RANK_TOLERANCE)
            if normals.size
            else np.eye(free.sum()),
            gradient=gradient,
            hessian=self._hessian(point, pieces, piece_weights - kink_multipliers @ differences),
        )

    def _hessian(self, point: PenaltyPoint, pieces: Pieces, piece_weights: Floats) -> Floats:
        """Return the Hessian of F plus the weighted pieces, with zero for entries that are not finite."""
        model = self.model
        quantity_weights = np.bincount(pieces.quantity, pieces.sign * piece_weights, model.n + model.m)
        row_weights = quantity_weights[model.n :].astype(float)
        nonzeros = self._evaluator.second_derivatives(
            point.w[None], NO_XI, self.objective_scale, row_weights
        )[0][0]
        upper_triangle = np.zeros((model.n, model.n))
        upper_triangle[model.derivatives.hessian] = np.nan_to_num(nonzeros, posinf=0, neginf=0)
        return upper_triangle + np.triu(upper_triangle, 1).T


def _least_squares(matrix: Floats, rhs: Floats) -> Floats:
    """Return the least-squares solution of least norm, even if the matrix is empty."""
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return np.asarray(np.linalg.lstsq(matrix, rhs, rcond=RANK_TOLERANCE)[0], float)
