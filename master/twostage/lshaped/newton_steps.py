"""Trial points from a quadratic model of the recourse function, whose Hessian the workers estimate.

These Newton steps only choose where the next cuts are made. The bounds still come from the cuts.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.run.progress import Progress
from scenarist.master.twostage.lshaped.dense_master import DenseMaster, NewtonStep
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.master.twostage.lshaped.trust_region import GOOD_RATIO, MIN_RADIUS, TrustRegion
from scenarist.problems.core.arrays import Floats

TRUSTED_RATIO = 0.25  # of the actual to the predicted decrease, at which a Newton step counts as a success
WORTHWHILE = 0.2  # of the tolerance; a step that predicts more than this is always taken
# A step that predicts less still helps, since a flatter cut gives a higher bound. It is taken if it predicts
# at most this share of what the last one did, and at least this share of the tolerance.
FAST_CONVERGENCE, NEGLIGIBLE = 0.1, 1e-4


class NewtonSteps(Checkpointable):
    """Newton steps within a separate trust region. After each failure they pause for twice as long."""

    STORED = {
        "radius": "_radius",
        "predicted": "_predicted_decrease",
        "pause": "_next_pause",
        "rest": "_pause_left",
        "spent": "_exhausted_slopes",
    }

    def __init__(self, master: DenseMaster, centre: Floats) -> None:
        self._master = master
        self._radius = max(1.0, float(np.abs(centre).max()))
        self._predicted_decrease = math.inf
        self._next_pause = 1  # iterations
        self._pause_left = 0
        # Marks the centre from which no step is left, by the identity of its array of slopes. Checkpoints
        # keep shared arrays shared, so that survives a save.
        self._exhausted_slopes: Floats | None = None

    def count_iteration(self) -> None:
        """Count down the pause that follows a failure."""
        self._pause_left -= 1

    def available_at(self, centre: OracleResult) -> bool:
        """Return whether a step from this centre is worth computing."""
        has_hessian = centre.hessian_estimate is not None
        return self._pause_left < 0 and has_hessian and centre.slopes is not self._exhausted_slopes

    def propose(self, centre: OracleResult, tolerance: float) -> NewtonStep | None:
        """Return a point and its predicted decrease, or None once the steps have nothing more to give."""
        assert centre.hessian_estimate is not None
        slope = centre.slopes.sum(axis=0)
        step = self._master.newton_step(centre.x, self._radius, slope, centre.hessian_estimate)
        if step is not None:
            decrease = step.predicted_decrease
            converging = NEGLIGIBLE * tolerance < decrease < FAST_CONVERGENCE * self._predicted_decrease
            if decrease > WORTHWHILE * tolerance or converging:
                self._predicted_decrease = decrease
                return step
        self._exhausted_slopes = centre.slopes
        return None

    def update(self, ratio: float, step_length: float) -> None:
        """Set the radius and the pause from the ratio of the last step's actual to its predicted decrease."""
        if ratio >= TRUSTED_RATIO:
            self._radius = max(self._radius, 2 * step_length)
            self._next_pause = 1
        else:
            self._radius = 0.5 * step_length
            self._pause_left = self._next_pause
            self._next_pause *= 2


class NewtonTrustRegion(TrustRegion):
    """A trust region that takes Newton steps while they succeed, if the first stage is small enough."""

    STORED = {**TrustRegion.STORED, "newton": "_newton", "by_newton": "_by_newton"}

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
        self._newton = NewtonSteps(master.dense, centre.x) if master.dense else None
        self._by_newton = False  # how the last trial point was chosen

    @property
    def predicts_by_cuts(self) -> bool:
        """Whether the last trial point came from the cutting-plane model, and not from the quadratic one."""
        return not self._by_newton

    def _update_radius(self, ratio: float, step_length: float) -> None:
        """Adjust the box of the model that chose the last step. A Newton step also resizes the other."""
        if not (self._newton and self._by_newton):
            super()._update_radius(ratio, step_length)
            return
        self._newton.update(ratio, step_length)
        self._radius = max(0.5 * step_length, MIN_RADIUS)  # the optimum is nearer than the last step was long
        self._enlargements = self._enlargements + 1 if ratio >= GOOD_RATIO else 0

    def _trial_point(self, tolerance: float) -> Floats | None:
        """Return a Newton step's point if there is one, and otherwise the trust region's."""
        self._by_newton = False
        if self._newton is None:
            return super()._trial_point(tolerance)
        self._newton.count_iteration()
        if not self._newton.available_at(self.centre):
            return super()._trial_point(tolerance)
        self._master.minimise_in_wide_box(self.centre.x, self._radius, tolerance)  # for the lower bound
        if self.centre_is_optimal(tolerance):
            return None
        if self._may_be_unbounded:
            unrestricted = self._master.minimise()
            if unrestricted.unbounded:
                return self.point_along(unrestricted.x)
        step = self._newton.propose(self.centre, tolerance)
        if step is None:
            return super()._trial_point(tolerance)
        self._by_newton = True
        self.predicted_decrease = step.predicted_decrease
        return step.x
