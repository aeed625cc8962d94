"""Chooses trial points within a box around the centre (Linderoth and Wright, 2003).

The radius follows the ratio of the actual decrease to the predicted one. The box also keeps early master
problems bounded. Lower bounds never rest on it.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.run.progress import Progress
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.master.twostage.lshaped.stabilisation import Stabilisation
from scenarist.problems.core.arrays import Floats

# These two are ratios of the actual decrease to the predicted one.
ACCEPTED_RATIO = 1e-4  # at which the centre moves
GOOD_RATIO = 0.5  # at which a step to the edge of the box doubles the radius
AT_EDGE = 0.9  # the share of the radius from which a step counts as held back by the box
MAX_INCREASES = 4  # of the objective, each less than the predicted decrease, before the box shrinks
MIN_SHRINKAGE, MAX_SHRINKAGE = 1.5, 4.0  # limits on the factor −ratio by which the radius is then divided
MIN_RADIUS = 1e-9

# The box is exhausted when it promises less than this share of the tolerance, and then grows.
EXHAUSTED, EXHAUSTED_GROWTH = 0.5, 3.0
ACCURACY_AFTER_GROWTH = 0.1  # of the tolerance; the larger box may promise little more
WIDE_BOX_EXHAUSTED = 0.7  # of the tolerance; if a wide box promises no more, the box is dropped for a proof
LOOSE_BOUND = 0.3  # of the decrease; a lower bound that lags the box's minimum by more is worth raising
CHEAP_MASTER = 5000  # cuts × variables up to which the lower bound is refreshed at every iteration
REFRESH_INTERVAL = 8  # iterations between updates of a larger master problem's bound
SUSPICIOUS_GROWTH = 3  # enlargements in a row, with no lower bound, that suggest an unbounded problem


class TrustRegion(Stabilisation):
    """Minimises the cutting-plane model over a box, whose radius grows after good steps."""

    STORED = {
        **Stabilisation.STORED,
        "radius": "_radius",
        "enlargements": "_enlargements",
        "setbacks": "_increases",
        "steps": "_steps",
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
        self._radius = self._distance
        self._enlargements = 0  # in a row
        self._increases = 0  # of the objective, since the centre moved or the box shrank
        self._steps = 0

    def update(self, evaluation: OracleResult, value: float) -> None:
        """Move the centre if the objective fell, and set the radius by how well the model predicted that."""
        predicted = self.predicted_decrease
        ratio = (self.value - value) / predicted if predicted > 0 else 0.0
        step_length = float(np.abs(evaluation.x - self.centre.x).max())
        sufficient = ratio >= ACCEPTED_RATIO or predicted in (0, math.inf)
        if evaluation.complete and value < self.value and sufficient:
            self.centre = evaluation
            self.value = value
            self._increases = 0
            self._master.prune_cuts(evaluation.x)
        self._update_radius(ratio, step_length)

    def _update_radius(self, ratio: float, step_length: float) -> None:
        """Enlarge the box after a good step to its edge, and shrink it if the objective keeps rising."""
        if ratio >= GOOD_RATIO and step_length >= AT_EDGE * self._radius:
            self._radius *= 2
            self._enlargements += 1
            return
        self._enlargements = 0
        if -math.inf < ratio < 0:
            self._increases += 1
            if ratio < -1 or self._increases >= MAX_INCREASES:
                factor = min(max(-ratio, MIN_SHRINKAGE), MAX_SHRINKAGE)
                self._radius = max(min(self._radius, step_length) / factor, MIN_RADIUS)
                self._increases = 0

    def next_point(self, tolerance: float) -> Floats | None:
        """Return the next trial point, or None once the centre is proven optimal to within `tolerance`."""
        self._steps += 1
        trial = self._trial_point(tolerance)
        return None if self.centre_is_optimal(tolerance) else trial

    def _trial_point(self, tolerance: float) -> Floats | None:
        """Return the model's minimiser over the box. Now and then, seek a lower bound beyond it."""
        if self.centre_is_optimal(tolerance):
            return None
        master = self._master
        centre = self.centre.x
        step = master.minimise_in_box(centre, self._radius, tolerance)
        decrease = self.value - step.value
        exhausted = decrease <= EXHAUSTED * tolerance
        due = exhausted or self._bound_is_due or self._may_be_unbounded
        loose = step.value - self._progress.lower_bound > LOOSE_BOUND * max(tolerance, decrease)
        if loose and not self.centre_is_optimal(tolerance) and due:
            beyond = master.minimise_in_wide_box(centre, self._radius, tolerance)
            no_decrease_left = exhausted and self.value - beyond.value <= WIDE_BOX_EXHAUSTED * tolerance
            if (no_decrease_left and not self.centre_is_optimal(tolerance)) or self._may_be_unbounded:
                beyond = master.minimise()
            if beyond.unbounded:
                return self.point_along(beyond.x)
            if exhausted and not self.centre_is_optimal(tolerance):
                # The model is too low somewhere outside the box. Nearby cuts raise it better than far ones.
                self._radius *= EXHAUSTED_GROWTH
                step = master.minimise_in_box(centre, self._radius, ACCURACY_AFTER_GROWTH * tolerance)
        self.predicted_decrease = max(self.value - step.value, 0.0)
        return step.x

    @property
    def _bound_is_due(self) -> bool:
        """Whether it is time to seek a lower bound beyond the box, which is always if that is cheap."""
        is_cheap = len(self._master.cuts) * len(self.centre.x) <= CHEAP_MASTER
        return is_cheap or self._steps % REFRESH_INTERVAL == 0

    @property
    def _may_be_unbounded(self) -> bool:
        """Whether there is no lower bound yet, and it is time to look for a ray of the master problem."""
        due = self._enlargements >= SUSPICIOUS_GROWTH or self._steps % (2 * REFRESH_INTERVAL) == 0
        return due and self._progress.lower_bound == -math.inf

    def point_along(self, direction: Floats) -> Floats:
        """Return a point on a ray of the master problem that lies well outside the box."""
        self._distance = max(self._distance, self._radius)
        self._enlargements = 0
        return super().point_along(direction)
