"""Trust-region steps that lower the ℓ1 penalty function p at a fixed weight (after Case, 1997).

On one branch of the pairs, the linear model of p is an LP. That gives a direction of descent, and the kinks
along which to take a Newton step or follow negative curvature. Where a pair has a = b, the LPs of the other
branches decide whether the point is stationary. `penalty_function` defines these terms.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarist.master.bilevel.penalty_function import ActiveKinks, PenaltyFunction, PenaltyPoint
from scenarist.problems.core.arrays import Flags, Floats, Ints

# The choice of a branch.
TIE_TOLERANCE = 1e-7  # a pair with |a − b| this small lies on both its branches
MAX_ENUMERATED_TIES = 6  # up to so many, every branch is tried; beyond, only those that flip one pair
AMPLE_DECREASE = 1e-3  # relative to F; after such a decrease no further branch is tried ...
SMALL_RADIUS = 1e-4  # ... unless it is on the present branch, and the radius has shrunk to this
SWITCHING_FACTOR = 2  # another branch is chosen if its decrease is so many times the best so far

# The trust region.
INITIAL_RADIUS = 0.1  # relative to |w|∞, but at least 1
MIN_RADIUS = 1e-13  # relative to 1 + |w|∞
RADIUS_FACTOR = 4  # by which the radius shrinks or grows
ACCEPTABLE_RATIO, GOOD_RATIO = 1e-4, 0.75  # of the actual decrease to the predicted one
ROUNDING = 4e-16  # the relative error of p
CORRECTIONS = 2  # second-order corrections that are tried after each step

# The Newton step, in each eigenvector of the reduced Hessian.
MAX_NEWTON_STEP = 4  # in radii
MIN_CURVATURE = 1e-10  # by which the slope is divided
NEWTON_NEGATIVE_CURVATURE = 1e-8  # an eigenvalue below minus this sends the step to the boundary

# The step along negative curvature.
FLAT_SHARE = 0.01  # of the stationarity tolerance; it is tried when the LP's decrease is no more than this
NEGATIVE_CURVATURE = 1e-7  # the least eigenvalue must be below minus this
CURVATURE_STEP_LENGTHS = 0.5 ** np.arange(20)
CURVATURE_DECREASE = 0.1  # times |eigenvalue| × length², by which p must fall ...
MIN_RELATIVE_DECREASE = 1e-13  # ... and by this share of itself


class Descent(NamedTuple):
    """The result of one attempt to lower p."""

    point: PenaltyPoint | None  # None if no lower point was found
    stationary: bool = False  # if none was: whether that is because no branch descends


class _Direction(NamedTuple):
    """The best branch on which to descend."""

    branch: Flags
    decrease: float  # of the linear model, within a unit box
    conclusive: bool  # whether the branches that were not tried are known not to matter


class PenaltyDescent:
    """Takes the steps of one minimisation of p, and holds its trust-region radius."""

    def __init__(self, penalty: PenaltyFunction, start: PenaltyPoint, tol: float) -> None:
        self._penalty = penalty
        self._tol = tol
        self._radius = max(1.0, INITIAL_RADIUS * float(np.abs(start.w).max()))

    def descend(self, point: PenaltyPoint) -> Descent:
        """Take a trust-region step, or follow negative curvature if the linear model is flat."""
        direction = self._best_direction(point)
        gradient_size = max(1.0, float(np.abs(point.gradient).max()))
        if direction.decrease <= FLAT_SHARE * self._tol * gradient_size:
            lower = self._negative_curvature_step(point)
        else:
            lower = self._trust_region_step(point, direction.branch)
        if lower is not None:
            return Descent(lower)
        return Descent(None, direction.conclusive and direction.decrease <= self._tol * gradient_size)

    def _best_direction(self, point: PenaltyPoint) -> _Direction:
        """Compare the decrease of the linear model on the branches that meet at a point."""
        penalty = self._penalty
        present_branch = penalty.branch_at(point)
        decrease = penalty.linear_step(point, present_branch, radius=1.0).decrease
        ample = AMPLE_DECREASE * max(1.0, abs(point.objective))
        if decrease > ample and self._radius > SMALL_RADIUS:
            return _Direction(present_branch, decrease, conclusive=True)

        a, b = penalty.slacks(point)
        tied = np.flatnonzero(np.abs(a - b) <= TIE_TOLERANCE)
        best_branch = present_branch
        for branch in _adjacent_branches(present_branch, tied):
            other_decrease = penalty.linear_step(point, branch, radius=1.0).decrease
            if other_decrease > SWITCHING_FACTOR * decrease:
                best_branch, decrease = branch, other_decrease
                if decrease > ample:
                    break
        if len(tied) <= MAX_ENUMERATED_TIES:
            return _Direction(best_branch, decrease, conclusive=True)
        # With the tied pairs relaxed to a, b ≥ 0, one LP bounds the decrease on all the branches.
        bound = penalty.linear_step(point, present_branch, radius=1.0, relaxed=tied).decrease
        return _Direction(best_branch, decrease, conclusive=bound <= decrease + self._tol)

    def _trust_region_step(self, point: PenaltyPoint, branch: Flags) -> PenaltyPoint | None:
        """Try the Newton step and then the Cauchy step, and shrink the radius until one lowers p enough."""
        penalty = self._penalty
        value = penalty.value(point)
        rounding = ROUNDING * abs(value)
        while self._radius > MIN_RADIUS * (1 + np.abs(point.w).max()):
            linear = penalty.linear_step(point, branch, self._radius)
            kinks = penalty.active_kinks(point, linear.pieces, linear.step)
            newton_step = self._newton_step(point, kinks, linear.step)
            # The Cauchy step is the share of the LP's step that minimises the quadratic model along it.
            curvature = float(linear.step @ kinks.hessian @ linear.step)
            share = min(1.0, linear.decrease / curvature) if curvature > 0 else 1.0
            acceptable = ACCEPTABLE_RATIO * share * linear.decrease - rounding
            good = GOOD_RATIO * share * linear.decrease / 2
            for step in (newton_step, share * linear.step):
                for trial in self._with_corrections(point.w + step, kinks):
                    decrease = value - penalty.value(trial)
                    if decrease >= acceptable and (trial.w != point.w).any():
                        self._update_radius(step, was_good=decrease >= good)
                        return trial
            self._radius /= RADIUS_FACTOR
        return None

    def _update_radius(self, step: Floats, was_good: bool) -> None:
        """Set the radius to the length of an accepted step, or to more if the step was good."""
        length = float(np.abs(step).max())
        wanted = RADIUS_FACTOR * length if was_good else length
        self._radius = max(wanted, self._radius / RADIUS_FACTOR)

    def _newton_step(self, point: PenaltyPoint, kinks: ActiveKinks, linear_step: Floats) -> Floats:
        """Return a step onto the kinks and then along them, which keeps the bounds that the LP reached.

        In directions with no positive curvature it goes to the boundary of the trust region.
        """
        free = kinks.free
        step = np.where(free, 0.0, linear_step)
        step[free] = kinks.correction(point.quantities_after(step))
        reduced_gradient = kinks.null_space.T @ (kinks.gradient + kinks.hessian @ step)[free]
        eigenvalues, eigenvectors = np.linalg.eigh(kinks.reduced_hessian())
        slopes = eigenvectors.T @ reduced_gradient
        least_curvature = np.maximum(np.abs(slopes) / (MAX_NEWTON_STEP * self._radius), MIN_CURVATURE)
        lengths = -slopes / np.maximum(np.abs(eigenvalues), least_curvature)
        lengths = np.where(
            eigenvalues < -NEWTON_NEGATIVE_CURVATURE, -np.copysign(self._radius, slopes), lengths
        )
        step[free] += kinks.null_space @ (eigenvectors @ lengths)
        return step

    def _negative_curvature_step(self, point: PenaltyPoint) -> PenaltyPoint | None:
        """Backtrack both ways along the direction of most negative curvature on the point's kinks, if any."""
        penalty = self._penalty
        value = penalty.value(point)
        kinks = penalty.active_kinks(point, penalty.pieces(penalty.branch_at(point)), np.zeros(len(point.w)))
        eigenvalues, eigenvectors = np.linalg.eigh(kinks.reduced_hessian())
        if not len(eigenvalues) or eigenvalues[0] > -NEGATIVE_CURVATURE:
            return None
        direction = np.zeros(len(point.w))
        direction[kinks.free] = kinks.null_space @ eigenvectors[:, 0]
        for length, sign in itertools.product(CURVATURE_STEP_LENGTHS, (1, -1)):
            change = min(CURVATURE_DECREASE * eigenvalues[0] * length**2, -MIN_RELATIVE_DECREASE * abs(value))
            for trial in self._with_corrections(point.w + sign * length * direction, kinks):
                if penalty.value(trial) < value + change:
                    self._radius = length
                    return trial
        return None

    def _with_corrections(self, w: Floats, kinks: ActiveKinks) -> Iterator[PenaltyPoint]:
        """Yield the point w, and then the same after each second-order correction back onto the kinks."""
        penalty = self._penalty
        for _ in range(1 + CORRECTIONS):
            point = penalty.evaluate(np.clip(w, penalty.lower, penalty.upper))
            if point is None:
                return
            yield point
            w = point.w.copy()
            w[kinks.free] += kinks.correction(point.quantities)


def _adjacent_branches(branch: Flags, tied: Ints) -> Iterator[Flags]:
    """Yield the branch with some of the tied pairs flipped, the fewest first."""
    most_flipped = len(tied) if len(tied) <= MAX_ENUMERATED_TIES else 1
    for count in range(1, most_flipped + 1):
        for pairs in itertools.combinations(tied.tolist(), count):
            flipped = branch.copy()
            flipped[list(pairs)] = ~branch[list(pairs)]
            yield flipped
