"""How the L-shaped method keeps its trial points near the best one so far, which is called the centre.

Without stabilisation, the master problem's minimiser jumps between far corners, whose cuts help little.
A new rule is a subclass of `Stabilisation`, whose name a method passes to `solve_lshaped`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.problems.core.arrays import Floats

RAY_GROWTH = 4.0  # each point along a ray of the master problem is this many times as far as the last
MAX_DISTANCE = 1e12  # in the scaled problem; cuts from further away would be rounding error


class UnboundedRay(Stop):
    """The objective falls without end along a direction of the continuous first-stage variables."""

    def __init__(self, direction: Floats) -> None:
        message = "The objective improves without limit along a ray of first-stage decisions."
        super().__init__("unbounded", message)
        self.direction = direction


class Stabilisation(Checkpointable, ABC):
    """A rule for the next trial point. It is made at the first feasible point, and told of each later one."""

    STORED = {"centre": "centre", "value": "value", "predicted": "predicted_decrease", "reach": "_distance"}

    def __init__(
        self,
        master: MasterProblem,
        progress: Progress,
        is_descent_ray: Callable[[Floats], bool],
        centre: OracleResult,
        value: float,
        radius: float,
    ) -> None:
        """`value` is the objective at the centre. `radius` is how far the optimum may be, relative to x."""
        self._master = master
        self._progress = progress
        self._is_descent_ray = is_descent_ray
        self.centre = centre
        self.value = value
        self.predicted_decrease = math.inf  # from the centre to the last trial point
        self._distance = radius * max(1.0, float(np.abs(centre.x).mean()))  # of the last point along a ray

    @abstractmethod
    def update(self, evaluation: OracleResult, value: float) -> None:
        """Take in the objective at the last trial point, and move the centre there if it is good enough.

        `value` is an upper bound if the evaluation is complete, and otherwise only an estimate.
        """

    @abstractmethod
    def next_point(self, tolerance: float) -> Floats | None:
        """Return the next trial point, or None once the centre is proven optimal to within `tolerance`."""

    def centre_is_optimal(self, tolerance: float) -> bool:
        """Return whether the lower bound is within `tolerance` of the centre's objective."""
        return self.value - self._progress.lower_bound <= tolerance

    def point_along(self, direction: Floats) -> Floats:
        """Return a distant point on a ray of the master problem, whose cuts may bound it.

        Raises `UnboundedRay` if the true objective falls without end along the ray too.
        """
        if self._is_descent_ray(direction):
            raise UnboundedRay(direction)
        self._distance = RAY_GROWTH * max(self._distance, float(np.abs(self.centre.x).max()))
        if self._distance > MAX_DISTANCE:
            raise Stop("stalled", "No lower bound could be proven: the objective is flat along a ray.")
        self.predicted_decrease = math.inf
        return np.asarray(self.centre.x + self._distance * direction)
