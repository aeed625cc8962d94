"""The exact ℓ1 penalty function of a program with pairs, and its linear and quadratic models."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.core.program import Program
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import slopes
from scenarist.workers.solvers.highs import HighsModel


class Pieces(NamedTuple):
    """Piece i is sign × (quantity − bound), and belongs to a term. A zero piece has sign zero."""

    term: Ints
    quantity: Ints
    sign: Floats
    bound: Floats

    def at(self, quantities: Floats) -> Floats:
        return self.sign * (quantities[self.quantity] - self.bound)

    def terms(self, values: Floats) -> Floats:
        largest = np.zeros(self.term.max(initial=-1) + 1)
        np.maximum.at(largest, self.term, values)
        return largest


class Point(NamedTuple):
    w: Floats
    objective: float  # scaled
    quantities: Floats
    gradient: Floats
    jacobian: Floats  # of the quantities


class Linear(NamedTuple):
    """The least of the linear model on one branch."""

    step: Floats
    decrease: float
    pieces: Pieces


class Kinks(NamedTuple):
    """The pieces that are equal at the end of a step, as equations Φ + A d = 0, and the smooth rest."""

    pieces: Pieces
    differences: Floats  # turns the pieces into Φ
    normals: Floats  # A, in the free variables
    free: Flags
    gradient: Floats
    hessian: Floats
    basis: Floats  # of the null space of A


class PenaltyFunction:
    def __init__(self, model: NonlinearModel) -> None:
        self._model, self._evaluator = model, Evaluator(model)
        self.lower, self.upper = model.lower[: model.n], model.upper[: model.n]
        self._members, self._signs = model.pairs
        self._ends = np.where(self._signs > 0, model.lower[self._members], model.upper[self._members])
        self.weight = self.scale = 1.0  # μ, and the factor of the objective

    def begin(self, w: Floats, weight: float) -> None:
        self.scale, self.weight = slopes(self._evaluator, w, NO_XI).scales().objective, weight

    def kinks(self, point: Point, linear: Linear) -> Kinks:
        pieces, end = linear.pieces, point.w + linear.step
        values = pieces.at(point.quantities + point.jacobian @ linear.step)
        tight = np.flatnonzero(values >= pieces.terms(values)[pieces.term] - 1e-9)
        leading = tight[np.unique(pieces.term[tight], return_index=True)[1]]  # one for each term
        others, identity = np.setdiff1d(tight, leading), np.eye(len(values))
        differences = identity[others] - identity[leading[pieces.term[others]]]
        normals, free = (
            pieces.sign[:, None] * point.jacobian[pieces.quantity],
            np.minimum(end - self.lower, self.upper - end) > 1e-9,
        )
        weights = self.weight * identity[leading].sum(axis=0)
        gradient, active = point.gradient + weights @ normals, (differences @ normals)[:, free]
        weights -= least_squares(active.T, gradient[free]) @ differences
        model = self._model
        y = np.bincount(pieces.quantity, pieces.sign * weights, model.n + model.m)[model.n :].astype(float)
        hessian = np.zeros((model.n, model.n))
        hessian[model.derivatives.hessian] = np.nan_to_num(
            self._evaluator.second(point.w[None], NO_XI, self.scale, y)[0][0], posinf=0, neginf=0
        )
        basis = linalg.null_space(active, rcond=1e-10) if active.size else np.eye(free.sum())
        return Kinks(pieces, differences, active, free, gradient, hessian + np.triu(hessian, 1).T, basis)

    def linear(self, point: Point, branch: Flags, radius: float, relaxed: Ints | None = None) -> Linear:
        """In units of the radius, so that the LP's tolerances do not swallow a short step."""
        pieces, n = self.pieces(branch, relaxed), len(point.w)
        values, count = pieces.at(point.quantities), len(pieces.term)
        terms = pieces.terms(values)
        owners = sparse.csr_array((np.ones(count), (np.arange(count), pieces.term)), (count, len(terms)))
        program = Program.linear(
            np.append(point.gradient, np.full(len(terms), self.weight)),
            sparse.hstack(
                [sparse.csr_array(-pieces.sign[:, None] * point.jacobian[pieces.quantity]), owners],
                format="csc",
            ),
            np.maximum((values - terms[pieces.term]) / radius, -1e12),
            np.full(count, np.inf),
            np.append(np.maximum((self.lower - point.w) / radius, -1), np.full(len(terms), -np.inf)),
            np.append(np.minimum((self.upper - point.w) / radius, 1), np.full(len(terms), np.inf)),
        )
        solved = HighsModel(program, presolve="off").solve()
        if solved.outcome != "optimal":
            raise Stop("stalled", "The linear model of the penalty function cannot be solved.")
        step = radius * solved.x[:n]
        after = pieces.terms(pieces.at(point.quantities + point.jacobian @ step)).sum()
        return Linear(
            step, max(self.weight * (terms.sum() - after) - float(point.gradient @ step), 0.0), pieces
        )

    def pieces(self, branch: Flags, relaxed: Ints | None = None) -> Pieces:
        """|min(a, b)| is the largest of −a, −b and the least. Bounds are kept, not penalised."""
        model, pairs = self._model, np.arange(len(branch))
        least, kept = branch.astype(int), 1.0 - np.isin(pairs, [] if relaxed is None else relaxed)
        parts = [
            (pairs, self._members[:, side], -self._signs[:, side], self._ends[:, side]) for side in (0, 1)
        ]
        parts.append(
            (pairs, self._members[pairs, least], kept * self._signs[pairs, least], self._ends[pairs, least])
        )
        rows = np.setdiff1d(np.arange(model.n, model.n + model.m), self._members)
        terms = len(pairs) + np.arange(len(rows))
        for sign, bounds in ((-1.0, model.lower[rows]), (1.0, model.upper[rows])):
            parts.append(
                (terms, rows, sign * np.isfinite(bounds), np.where(np.isfinite(bounds), bounds, 0.0))
            )
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))

    def gaps(self, quantities: Floats) -> Floats:
        return self._signs * (quantities[self._members] - self._ends)

    def _terms(self, point: Point) -> Floats:
        gaps = self.gaps(point.quantities)
        pieces = self.pieces(gaps[:, 1] < gaps[:, 0])
        return pieces.terms(pieces.at(point.quantities))

    def value(self, point: Point) -> float:
        return point.objective + self.weight * float(self._terms(point).sum())

    def violation(self, point: Point) -> float:
        return float(self._terms(point).max(initial=0.0))

    def point(self, w: Floats) -> Point | None:
        """None where something is not finite."""
        (f, g), (gradient, entries), model = (
            self._evaluator.values(w[None], NO_XI),
            self._evaluator.first(w[None], NO_XI),
            self._model,
        )
        jacobian = np.eye(model.n + model.m, model.n)
        jacobian[model.n :][model.derivatives.jacobian] = entries[0]
        point = Point(w, self.scale * float(f[0, 0]), np.append(w, g), self.scale * gradient[0], jacobian)
        return point if all(np.isfinite(own).all() for own in point) else None


def least_squares(matrix: Floats, rhs: Floats) -> Floats:
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return np.asarray(np.linalg.lstsq(matrix, rhs, rcond=1e-10)[0], float)
