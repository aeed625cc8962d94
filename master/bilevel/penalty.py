"""The exact ℓ1 penalty trust-region method for programs with pairs (after Case, 1997).

    p(w) = F + μ [ Σ |equation| + Σ max(0, −inequality) + Σ |min(a, b)| ]

A branch says which of a and b is the least. On it each term is the largest of a few smooth pieces, and the
linear model is an LP. That gives the direction of descent, and the kinks on which to take a Newton step or
follow negative curvature. Where a = b, the other branches' LPs decide whether the point is stationary.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from scenarist.master.bilevel.penalty_function import Kinks, Linear, PenaltyFunction, Point, least_squares
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.verdict import Verdict
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.model import NonlinearModel

LARGEST = 2000  # variables; its algebra is dense
GROWTH, MAX_WEIGHT, MAX_STEPS = 10.0, 1e8, 150
ACCEPTED, GOOD, RUNAWAY = 1e-4, 0.75, 1e9
FLAT, AS_GOOD_AS_ZERO = 1e-2, 1e-14  # a scaled slope, and an objective in the model's units
TIED, ENUMERATED = 1e-7, 6  # the distance at which members tie; up to so many ties, every branch is tried


class PenaltyMethod:
    def __init__(self, model: NonlinearModel, progress: Progress, unit: float) -> None:
        """The model's objective times `unit` is the user's."""
        if model.n > LARGEST:
            raise InputError(
                f"method: penalty takes up to {LARGEST:,} variables and multipliers, not {model.n:,}"
            )
        self._model, self._progress, self._radius = model, progress, 1.0
        self._p, self._unit = PenaltyFunction(model), unit

    def run(self, start: Floats, weight: float) -> Outcome:
        """The penalty loop: μ grows until a minimiser of p is feasible."""
        w, tol = np.clip(start, self._p.lower, self._p.upper), self._progress.tol
        with np.errstate(all="ignore"):
            self._p.begin(w, weight)
            self._best = point = self._p.point(w)
            if point is None:
                return self._outcome(w, Stop("stalled", "The functions are not finite at the start."), None)
            try:
                while self._p.weight <= MAX_WEIGHT:
                    end, stationary = self._minimise(point)
                    runaway, feasible = np.abs(end.w).max() > RUNAWAY, self._p.violation(end) <= tol
                    if runaway and feasible and end.objective < -math.sqrt(RUNAWAY):
                        return self._outcome(
                            end.w, Stop("unbounded", "The objective improves without limit."), end
                        )
                    if feasible and not runaway and (steeper := self._steepened(end)):
                        self._best = point = steeper
                        continue
                    if feasible and not runaway:
                        stop = Stop("solved") if stationary else Stop("stalled", "The steps make no headway.")
                        return self._outcome(end.w, stop, end, stationary)
                    point, self._p.weight = point if runaway else end, GROWTH * self._p.weight
                stop = Stop(
                    "infeasible", "No penalty leads to a feasible point from here. One may exist elsewhere."
                )
            except Stop as stopped:
                stop, point = stopped, self._best or point
        return self._outcome(point.w, stop, point)

    def _steepened(self, point: Point) -> Point | None:
        """If the objective has flattened out, scale it up and return the point again.

        The tests of stationarity and the LPs' tolerances take any slope far below one for zero.
        """
        reach = max(1.0, float(np.abs(point.w).max()))
        slope = max(float(np.abs(point.gradient).max()), abs(point.objective) / reach)
        if slope >= FLAT or abs(point.objective) <= AS_GOOD_AS_ZERO * self._p.scale:
            return None
        self._p.scale /= slope
        return self._p.point(point.w)

    def _minimise(self, point: Point) -> tuple[Point, bool]:
        """And whether it is stationary, with no negative curvature on its kinks."""
        self._radius = max(1.0, 0.1 * float(np.abs(point.w).max()))
        for _ in range(MAX_STEPS):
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
        gaps = self._p.gaps(point.quantities)
        branch, tied = gaps[:, 1] < gaps[:, 0], np.flatnonzero(np.abs(gaps[:, 0] - gaps[:, 1]) <= TIED)
        best, enough = self._p.linear(point, branch, 1.0).decrease, 1e-3 * max(1.0, abs(point.objective))
        if best > enough and self._radius > 1e-4:
            return best, branch, True
        chosen = branch
        for flipped in self._flips(tied):
            other = branch.copy()
            other[flipped] = ~other[flipped]
            if (decrease := self._p.linear(point, other, 1.0).decrease) > 2 * best:
                best, chosen = decrease, other
            if best > enough and chosen is not branch:
                break
        if len(tied) > ENUMERATED:  # with ties relaxed to a, b ≥ 0, one LP bounds all the branches
            return (
                best,
                chosen,
                self._p.linear(point, branch, 1.0, tied).decrease <= best + self._progress.tol,
            )
        return best, chosen, True

    @staticmethod
    def _flips(tied: Ints) -> Iterator[list[int]]:
        for count in range(1, (len(tied) if len(tied) <= ENUMERATED else 1) + 1):
            yield from map(list, itertools.combinations(tied.tolist(), count))

    def _trust_region_step(self, point: Point, branch: Flags) -> Point | None:
        here = self._p.value(point)
        while self._radius > 1e-13 * (1 + np.abs(point.w).max()):
            linear = self._p.linear(point, branch, self._radius)
            kinks, noise = self._p.kinks(point, linear), 4e-16 * abs(here)
            newton = self._newton_step(point, kinks, linear.step)
            curvature = float(linear.step @ kinks.hessian @ linear.step)
            share = min(1.0, linear.decrease / curvature) if curvature > 0 else 1.0
            least = ACCEPTED * share * linear.decrease
            for step in (newton, share * linear.step):
                for trial in self._corrected(point.w + step, kinks):
                    if (fall := here - self._p.value(trial)) >= least - noise and (trial.w != point.w).any():
                        length, good = float(np.abs(step).max()), fall >= GOOD * share * linear.decrease / 2
                        self._radius = max((4 if good else 1) * length, self._radius / 4)
                        return trial
            self._radius /= 4
        return None

    def _newton_step(self, point: Point, kinks: Kinks, linear: Floats) -> Floats:
        """Onto the kinks, and then along them. Directions with no positive curvature go to the boundary."""
        step, free, reach = np.where(kinks.free, 0.0, linear), kinks.free, 4 * self._radius
        residual = kinks.differences @ kinks.pieces.at(point.quantities + point.jacobian @ step)
        step[free] = -least_squares(kinks.normals, residual)
        force = kinks.basis.T @ (kinks.gradient + kinks.hessian @ step)[free]
        values, vectors = np.linalg.eigh(kinks.basis.T @ kinks.hessian[np.ix_(free, free)] @ kinks.basis)
        force = vectors.T @ force
        along = -force / np.maximum(np.abs(values), np.maximum(np.abs(force) / reach, 1e-10))
        along = np.where(values < -1e-8, -np.copysign(self._radius, force), along)
        step[free] += kinks.basis @ (vectors @ along)
        return step

    def _along_curvature(self, point: Point) -> Point | None:
        gaps, here = self._p.gaps(point.quantities), self._p.value(point)
        kinks = self._p.kinks(
            point, Linear(np.zeros(len(point.w)), 0.0, self._p.pieces(gaps[:, 1] < gaps[:, 0]))
        )
        values, vectors = np.linalg.eigh(
            kinks.basis.T @ kinks.hessian[np.ix_(kinks.free, kinks.free)] @ kinks.basis
        )
        if not len(values) or values[0] > -1e-7:
            return None
        direction = np.zeros(len(point.w))
        direction[kinks.free] = kinks.basis @ vectors[:, 0]
        for length, sign in itertools.product(0.5 ** np.arange(20), (1, -1)):
            for trial in self._corrected(point.w + sign * length * direction, kinks):
                if self._p.value(trial) < here + min(0.1 * values[0] * length**2, -1e-13 * abs(here)):
                    self._radius = length
                    return trial
        return None

    def _corrected(self, w: Floats, kinks: Kinks) -> Iterator[Point]:
        """The point, and then the same after vertical steps back onto the kinks."""
        for _ in range(3):
            if (point := self._p.point(np.clip(w, self._p.lower, self._p.upper))) is None:
                return
            yield point
            w = point.w.copy()
            w[kinks.free] -= least_squares(
                kinks.normals, kinks.differences @ kinks.pieces.at(point.quantities)
            )

    def _record(self, point: Point) -> None:
        progress = self._progress
        progress.stop_if_at_limit()
        progress.stop_at_deadline()
        objective = self._unit * point.objective / self._p.scale
        progress.record_or_stop(
            resumable=False, phase="penalty", objective=objective, residual=self._p.violation(point)
        )

    def _outcome(self, w: Floats, stop: Stop, point: Point | None, stationary: bool = False) -> Outcome:
        violation, objective = (
            (self._p.violation(point), point.objective / self._p.scale) if point else (math.inf, math.nan)
        )
        verdict = Verdict(
            objective, violation, violation <= self._progress.tol, violation, "M" if stationary else "none"
        )
        return Outcome(stop, verdict, w, np.zeros(self._model.m), stationary)
