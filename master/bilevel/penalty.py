"""The exact ℓ1 penalty trust-region method for programs with pairs (after Case, 1997).

    p(w) = F + μ [ Σ |equation| + Σ max(0, −inequality) + Σ |min(a, b)| ]

A branch says which of a and b is the least. On it each term is the largest of a few smooth pieces, and the
linear model is an LP. That gives the direction of descent, and the kinks on which to take a Newton step or
follow negative curvature. Where a = b, the other branches' LPs decide whether the point is stationary.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.verdict import Verdict
from scenarist.master.progress import Progress, Stop
from scenarist.problems.arrays import Flags, Floats, Ints
from scenarist.problems.errors import InputError
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.program import Program
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import slopes
from scenarist.workers.solvers.highs import HighsModel

LARGEST = 2000  # variables; its algebra is dense
GROWTH, MOST_WEIGHT, MOST_STEPS = 10.0, 1e8, 150
ACCEPTED, GOOD, RUNAWAY = 1e-4, 0.75, 1e9
TIED, ENUMERATED = 1e-7, 6  # the distance at which members tie; up to so many ties, every branch is tried
NO_XI = np.zeros((1, 0))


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


class PenaltyMethod:
    def __init__(self, model: NonlinearModel, progress: Progress) -> None:
        if model.n > LARGEST:
            raise InputError(
                f"method: penalty takes up to {LARGEST:,} variables and multipliers, not {model.n:,}"
            )
        self._model, self._progress, self._evaluator = model, progress, Evaluator(model)
        self._lower, self._upper = model.lower[: model.n], model.upper[: model.n]
        self._members, self._signs = model.pairs
        self._ends = np.where(self._signs > 0, model.lower[self._members], model.upper[self._members])
        self._weight = self._radius = self._scale = 1.0
        self._steps = 0

    def run(self, start: Floats, weight: float) -> Outcome:
        """The penalty loop: μ grows until a minimiser of p is feasible."""
        w, tol = np.clip(start, self._lower, self._upper), self._progress.tol
        with np.errstate(all="ignore"):
            self._scale, self._weight = slopes(self._evaluator, w, NO_XI).scales().objective, weight
            self._best = point = self._point(w)
            if point is None:
                return self._outcome(w, Stop("stalled", "The functions are not finite at the start."), None)
            try:
                while self._weight <= MOST_WEIGHT:
                    end, stationary = self._minimise(point)
                    runaway, feasible = np.abs(end.w).max() > RUNAWAY, self._violation(end) <= tol
                    if runaway and feasible and end.objective < -math.sqrt(RUNAWAY):
                        return self._outcome(
                            end.w, Stop("unbounded", "The objective improves without limit."), end
                        )
                    if feasible and not runaway:
                        stop = Stop("solved") if stationary else Stop("stalled", "The steps make no headway.")
                        return self._outcome(end.w, stop, end, stationary)
                    point, self._weight = point if runaway else end, GROWTH * self._weight
                stop = Stop(
                    "infeasible", "No penalty leads to a feasible point from here. One may exist elsewhere."
                )
            except Stop as stopped:
                stop, point = stopped, self._best or point
        return self._outcome(point.w, stop, point)

    def _minimise(self, point: Point) -> tuple[Point, bool]:
        """And whether it is stationary, with no negative curvature on its kinks."""
        self._radius = max(1.0, 0.1 * float(np.abs(point.w).max()))
        for _ in range(MOST_STEPS):
            self._record(point)
            slope, branch, decided = self._steepest(point)
            flat = slope <= 0.01 * self._progress.tol * max(1.0, float(np.abs(point.gradient).max()))
            better = self._along_curvature(point) if flat else self._trust_region_step(point, branch)
            if better is None:
                return point, decided and slope <= self._progress.tol * max(
                    1.0, float(np.abs(point.gradient).max())
                )
            self._best = point = better
            if np.abs(point.w).max() > RUNAWAY:
                break
        return point, False

    def _steepest(self, point: Point) -> tuple[float, Flags, bool]:
        """The best decrease within a unit box, its branch, and whether every branch that ties was tried."""
        gaps = self._gaps(point.quantities)
        branch, tied = gaps[:, 1] < gaps[:, 0], np.flatnonzero(np.abs(gaps[:, 0] - gaps[:, 1]) <= TIED)
        best, enough = self._linear(point, branch, 1.0).decrease, 1e-3 * max(1.0, abs(point.objective))
        if best > enough and self._radius > 1e-4:
            return best, branch, True
        chosen = branch
        for flipped in self._flips(tied):
            other = branch.copy()
            other[flipped] = ~other[flipped]
            if (decrease := self._linear(point, other, 1.0).decrease) > 2 * best:
                best, chosen = decrease, other
            if best > enough and chosen is not branch:
                break
        if len(tied) > ENUMERATED:  # with ties relaxed to a, b ≥ 0, one LP bounds all the branches
            return best, chosen, self._linear(point, branch, 1.0, tied).decrease <= best + self._progress.tol
        return best, chosen, True

    @staticmethod
    def _flips(tied: Ints) -> Iterator[list[int]]:
        for count in range(1, (len(tied) if len(tied) <= ENUMERATED else 1) + 1):
            yield from map(list, itertools.combinations(tied.tolist(), count))

    def _trust_region_step(self, point: Point, branch: Flags) -> Point | None:
        here = self._penalty(point)
        while self._radius > 1e-13 * (1 + np.abs(point.w).max()):
            linear = self._linear(point, branch, self._radius)
            kinks, noise = self._kinks(point, linear), 4e-16 * abs(here)
            newton = self._newton_step(point, kinks, linear.step)
            curvature = float(linear.step @ kinks.hessian @ linear.step)
            share = min(1.0, linear.decrease / curvature) if curvature > 0 else 1.0
            least = ACCEPTED * share * linear.decrease
            for step in (newton, share * linear.step):
                for trial in self._corrected(point.w + step, kinks):
                    if (fall := here - self._penalty(trial)) >= least - noise and (trial.w != point.w).any():
                        length, good = float(np.abs(step).max()), fall >= GOOD * share * linear.decrease / 2
                        self._radius = max((4 if good else 1) * length, self._radius / 4)
                        return trial
            self._radius /= 4
        return None

    def _newton_step(self, point: Point, kinks: Kinks, linear: Floats) -> Floats:
        """Onto the kinks, and then along them. Directions with no positive curvature go to the boundary."""
        step, free, reach = np.where(kinks.free, 0.0, linear), kinks.free, 4 * self._radius
        residual = kinks.differences @ kinks.pieces.at(point.quantities + point.jacobian @ step)
        step[free] = -_least_squares(kinks.normals, residual)
        force = kinks.basis.T @ (kinks.gradient + kinks.hessian @ step)[free]
        values, vectors = np.linalg.eigh(kinks.basis.T @ kinks.hessian[np.ix_(free, free)] @ kinks.basis)
        force = vectors.T @ force
        along = -force / np.maximum(np.abs(values), np.maximum(np.abs(force) / reach, 1e-10))
        along = np.where(values < -1e-8, -np.copysign(self._radius, force), along)
        step[free] += kinks.basis @ (vectors @ along)
        return step

    def _along_curvature(self, point: Point) -> Point | None:
        gaps, here = self._gaps(point.quantities), self._penalty(point)
        kinks = self._kinks(point, Linear(np.zeros(len(point.w)), 0.0, self._pieces(gaps[:, 1] < gaps[:, 0])))
        values, vectors = np.linalg.eigh(
            kinks.basis.T @ kinks.hessian[np.ix_(kinks.free, kinks.free)] @ kinks.basis
        )
        if not len(values) or values[0] > -1e-7:
            return None
        direction = np.zeros(len(point.w))
        direction[kinks.free] = kinks.basis @ vectors[:, 0]
        for length, sign in itertools.product(0.5 ** np.arange(20), (1, -1)):
            for trial in self._corrected(point.w + sign * length * direction, kinks):
                if self._penalty(trial) < here + min(0.1 * values[0] * length**2, -1e-13 * abs(here)):
                    self._radius = length
                    return trial
        return None

    def _corrected(self, w: Floats, kinks: Kinks) -> Iterator[Point]:
        """The point, and then the same after vertical steps back onto the kinks."""
        for _ in range(3):
            if (point := self._point(np.clip(w, self._lower, self._upper))) is None:
                return
            yield point
            w = point.w.copy()
            w[kinks.free] -= _least_squares(
                kinks.normals, kinks.differences @ kinks.pieces.at(point.quantities)
            )

    def _kinks(self, point: Point, linear: Linear) -> Kinks:
        pieces, end = linear.pieces, point.w + linear.step
        values = pieces.at(point.quantities + point.jacobian @ linear.step)
        tight = np.flatnonzero(values >= pieces.terms(values)[pieces.term] - 1e-9)
        leading = tight[np.unique(pieces.term[tight], return_index=True)[1]]  # one for each term
        others, identity = np.setdiff1d(tight, leading), np.eye(len(values))
        differences = identity[others] - identity[leading[pieces.term[others]]]
        normals, free = (
            pieces.sign[:, None] * point.jacobian[pieces.quantity],
            np.minimum(end - self._lower, self._upper - end) > 1e-9,
        )
        weights = self._weight * identity[leading].sum(axis=0)
        gradient, active = point.gradient + weights @ normals, (differences @ normals)[:, free]
        weights -= _least_squares(active.T, gradient[free]) @ differences
        model = self._model
        y = np.bincount(pieces.quantity, pieces.sign * weights, model.n + model.m)[model.n :].astype(float)
        hessian = np.zeros((model.n, model.n))
        hessian[model.derivatives.hessian] = np.nan_to_num(
            self._evaluator.second(point.w[None], NO_XI, self._scale, y)[0][0], posinf=0, neginf=0
        )
        basis = linalg.null_space(active, rcond=1e-10) if active.size else np.eye(free.sum())
        return Kinks(pieces, differences, active, free, gradient, hessian + np.triu(hessian, 1).T, basis)

    def _linear(self, point: Point, branch: Flags, radius: float, relaxed: Ints | None = None) -> Linear:
        """In units of the radius, so that the LP's tolerances do not swallow a short step."""
        pieces, n = self._pieces(branch, relaxed), len(point.w)
        values, count = pieces.at(point.quantities), len(pieces.term)
        terms = pieces.terms(values)
        owners = sparse.csr_array((np.ones(count), (np.arange(count), pieces.term)), (count, len(terms)))
        program = Program.linear(
            np.append(point.gradient, np.full(len(terms), self._weight)),
            sparse.hstack(
                [sparse.csr_array(-pieces.sign[:, None] * point.jacobian[pieces.quantity]), owners],
                format="csc",
            ),
            np.maximum((values - terms[pieces.term]) / radius, -1e12),
            np.full(count, np.inf),
            np.append(np.maximum((self._lower - point.w) / radius, -1), np.full(len(terms), -np.inf)),
            np.append(np.minimum((self._upper - point.w) / radius, 1), np.full(len(terms), np.inf)),
        )
        step = radius * HighsModel(program, presolve="off").solve().x[:n]
        after = pieces.terms(pieces.at(point.quantities + point.jacobian @ step)).sum()
        return Linear(
            step, max(self._weight * (terms.sum() - after) - float(point.gradient @ step), 0.0), pieces
        )

    def _pieces(self, branch: Flags, relaxed: Ints | None = None) -> Pieces:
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

    def _gaps(self, quantities: Floats) -> Floats:
        return self._signs * (quantities[self._members] - self._ends)

    def _terms(self, point: Point) -> Floats:
        gaps = self._gaps(point.quantities)
        pieces = self._pieces(gaps[:, 1] < gaps[:, 0])
        return pieces.terms(pieces.at(point.quantities))

    def _penalty(self, point: Point) -> float:
        return point.objective + self._weight * float(self._terms(point).sum())

    def _violation(self, point: Point) -> float:
        return float(self._terms(point).max(initial=0.0))

    def _point(self, w: Floats) -> Point | None:
        """None where something is not finite."""
        (f, g), (gradient, entries), model = (
            self._evaluator.values(w[None], NO_XI),
            self._evaluator.first(w[None], NO_XI),
            self._model,
        )
        jacobian = np.eye(model.n + model.m, model.n)
        jacobian[model.n :][model.derivatives.jacobian] = entries[0]
        point = Point(w, self._scale * float(f[0, 0]), np.append(w, g), self._scale * gradient[0], jacobian)
        return point if all(np.isfinite(own).all() for own in point) else None

    def _record(self, point: Point) -> None:
        progress = self._progress
        progress.stop_if_at_limit()
        progress.seconds_left()
        objective = math.copysign(1, progress.unit) * point.objective / self._scale
        if progress.record(
            resumable=False, phase="penalty", objective=objective, residual=self._violation(point)
        ):
            raise Stop("interrupted")

    def _outcome(self, w: Floats, stop: Stop, point: Point | None, stationary: bool = False) -> Outcome:
        violation, objective = (
            (self._violation(point), point.objective / self._scale) if point else (math.inf, math.nan)
        )
        verdict = Verdict(
            objective, violation, violation <= self._progress.tol, violation, "M" if stationary else "none"
        )
        return Outcome(stop, verdict, w, np.zeros(self._model.m), stationary)


def _least_squares(matrix: Floats, rhs: Floats) -> Floats:
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return np.asarray(np.linalg.lstsq(matrix, rhs, rcond=1e-10)[0], float)
