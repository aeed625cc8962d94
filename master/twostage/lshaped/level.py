"""Chooses trial points by the doubly stabilised level method (de Oliveira and Solodov, 2016).

A step u from the centre minimises the cutting-plane model plus a proximal term ½u'(wI + H)u, where H is the
workers' estimate of the recourse's Hessian, if they have one. The model must also fall to a *level* below the
centre's value (Lemaréchal, Nemirovskii and Nesterov, 1995), and the term is scaled down until it does. The
trial point is then the centre's projection onto a level set of the model.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import State
from scenarist.master.run.progress import Progress
from scenarist.master.twostage.lshaped.master_problem import MasterProblem, MasterSolution
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.master.twostage.lshaped.trust_region import (
    GOOD_RATIO,
    MAX_INCREASES,
    MIN_RADIUS,
    WIDE_BOX_EXHAUSTED,
    TrustRegion,
)
from scenarist.problems.core.arrays import Floats

# The level lies this share of the optimality gap below the centre's value, but no less than this share of the
# tolerance. That distance is halved after a step to the level whose ratio is poor.
LEVEL_SHARE, MIN_LEVEL_SHARE = 1e-3, 0.3
POOR_RATIO = 0.1  # of the actual decrease to the predicted one
RESCALING, MAX_RESCALINGS = 10.0, 8  # the proximal term is divided by this until the level is reached

WEIGHT_DECREASE = 3.0  # by which w is divided after a good step
MIN_WEIGHT_INCREASE, MAX_WEIGHT_INCREASE = 2.0, 30.0  # limits on the factor √−ratio after a bad one
MIN_WEIGHT_SHARE = 0.3  # after a bad step u, w u'u is at least this share of its predicted decrease
BOX_OVER_STEP = 10.0  # the master problem needs a box, which is so many times the last step
MAX_STEP_SHRINKAGE = 3.0  # as far as that box follows it


class LevelMethod(TrustRegion):
    """Takes proximal steps that must reach a level, and leaves rays and failed solves to the trust region."""

    STORED = {
        **TrustRegion.STORED,
        "weight": "_weight",
        "level_gap": "_level_gap",
        "by_level": "_level_was_active",
        "proximal": "_proximal_step",
    }

    def __init__(
        self,
        master: MasterProblem,
        progress: Progress,
        is_descent_ray: Callable[[Floats], bool],
        centre: OracleResult,
        value: float,
        radius: float,
    ) -> None:
        super().__init__(master, progress, is_descent_ray, centre, value, radius)
        self._weight = 0.0  # w; zero until a step has shown its scale
        self._level_gap = math.inf  # from the centre's value down to the level
        self._level_was_active = False  # in the last step
        self._proximal_step: Floats | None = None  # the last step, unless the trust region made it

    def restore(self, state: State) -> None:
        """Restore the state. If a trust region saved it, the weight and the level start afresh."""
        super().restore(self.state() | state)

    def _update_radius(self, ratio: float, step_length: float) -> None:
        """Set the weight and the level by how well the model predicted the last step."""
        step = self._proximal_step
        if step is None:
            super()._update_radius(ratio, step_length)
            return
        has_grown = ratio >= GOOD_RATIO and step_length >= 2 * self._radius
        self._enlargements = self._enlargements + 1 if has_grown else 0
        self._radius = max(step_length, self._radius / MAX_STEP_SHRINKAGE, MIN_RADIUS)
        if ratio < POOR_RATIO and self._level_was_active:
            self._level_gap /= 2
        if ratio >= GOOD_RATIO:
            self._weight /= WEIGHT_DECREASE
        elif -math.inf < ratio < 0:
            self._increases += 1
            if ratio < -1 or self._increases >= MAX_INCREASES:
                increase = float(np.clip(math.sqrt(-ratio), MIN_WEIGHT_INCREASE, MAX_WEIGHT_INCREASE))
                least_weight = MIN_WEIGHT_SHARE * self.predicted_decrease / float(step @ step)
                self._weight = max(increase * self._weight, least_weight)
                self._increases = 0

    def _trial_point(self, tolerance: float) -> Floats | None:
        """Return the point of a proximal step that reaches the level, or else the trust region's."""
        self._proximal_step = None
        if self.centre_is_optimal(tolerance):
            return None
        if not self._master.takes_proximal_steps:
            return super()._trial_point(tolerance)
        if not self._weight:
            self._weight = self._first_weight(tolerance)
        solution = None
        if self._weight > 0 and not self._may_be_unbounded:
            solution = self._step_to_level(tolerance)
        if solution is None:
            return super()._trial_point(tolerance)
        self._proximal_step = solution.x - self.centre.x
        self.predicted_decrease = self.value - solution.value
        return solution.x

    def _first_weight(self, tolerance: float) -> float:
        """Return a weight that would give about the trust region's step, or zero if that gains nothing."""
        in_box = self._master.minimise_in_box(self.centre.x, self._radius, tolerance)
        step = in_box.x - self.centre.x
        decrease = min(self.value - in_box.value, self._progress.gap_scale(self.value))  # cuts may be steep
        return decrease / float(step @ step) if decrease > 0 and step.any() else 0.0

    def _step_to_level(self, tolerance: float) -> MasterSolution | None:
        """Return a proximal step's point at or below the level, or None if none is found."""
        master, centre = self._master, self.centre
        wide_minimum = None  # the model's least value in a wide box, once that is known
        if self._bound_is_due:
            wide_minimum = master.minimise_in_wide_box(centre.x, self._radius, tolerance).value
        hessian = centre.hessian_estimate
        radius = self._radius
        for rescalings in range(MAX_RESCALINGS):
            solution = master.minimise_proximal(
                centre.x, self._weight, hessian, BOX_OVER_STEP * radius, tolerance
            )
            if solution is None:
                return None
            decrease = self.value - solution.value
            looks_optimal = decrease < MIN_LEVEL_SHARE * tolerance
            if looks_optimal and not self.centre_is_optimal(tolerance):
                if wide_minimum is None:
                    wide_minimum = master.minimise_in_wide_box(centre.x, self._radius, tolerance).value
                if self.value - wide_minimum <= WIDE_BOX_EXHAUSTED * tolerance:
                    return None  # only the proof is missing, which the trust region seeks without any box
            if self.centre_is_optimal(tolerance):
                return None
            if decrease >= self._decrease_to_level(tolerance):
                self._level_was_active = rescalings > 0
                return solution

            radius = max(radius, float(np.abs(solution.x - centre.x).max()))
            if looks_optimal and hessian is not None:
                # The bound needs cuts wherever the model is too low, so no direction may be much dearer.
                self._weight = max(self._weight, float(np.median(hessian.diagonal())))
                hessian = None
            else:
                self._weight /= RESCALING
                hessian = None if hessian is None else hessian / RESCALING
        self._level_gap = 0.0
        return None

    def _decrease_to_level(self, tolerance: float) -> float:
        """Lower the distance to the level if the optimality gap has closed, and return that distance."""
        if self._progress.lower_bound == -math.inf:  # nothing says how deep a level could be reached
            return MIN_LEVEL_SHARE * tolerance
        gap = min(self.value - self._progress.lower_bound, self._progress.gap_scale(self.value))
        self._level_gap = min(self._level_gap, LEVEL_SHARE * gap)
        return max(self._level_gap, MIN_LEVEL_SHARE * tolerance)
