"""Chooses trial points within a box around the best one (Linderoth and Wright, 2003).

The box also keeps early masters bounded. Lower bounds never rest on it.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Kept
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.master_problem import MasterProblem
from scenarist.master.twostage.lshaped.newton import NewtonSteps
from scenarist.master.twostage.lshaped.oracle import Round
from scenarist.problems.core.arrays import Floats

ACCEPTED, GOOD = 1e-4, 0.5  # shares of the predicted decrease
SUSPICIOUS_GROWTH = 3  # enlargements in a row after which an unbounded master's ray is examined
CHEAP_MASTER = 5000  # cuts × variables up to which the global bound is refreshed at every iteration
REFRESH = 8  # and otherwise, how often
FARTHEST = 1e12


class UnboundedRay(Stop):
    """The objective falls without end over the continuous decisions."""

    def __init__(self, direction: Floats) -> None:
        super().__init__(
            "unbounded", "The objective improves without limit along a ray of first-stage decisions."
        )
        self.direction = direction


class TrustRegion(Kept):
    KEPT = (
        "centre",
        "value",
        "predicted",
        "by_newton",
        "_radius",
        "_reach",
        "_newton",
        "_enlargements",
        "_setbacks",
        "_steps",
    )

    def __init__(
        self,
        master: MasterProblem,
        progress: Progress,
        falls_forever: Callable[[Floats], bool],
        centre: Round,
        value: float,
        radius: float,
    ) -> None:
        """`radius` is relative to the size of the centre."""
        self._master, self._progress, self._falls_forever = master, progress, falls_forever
        self.centre, self.value = centre, value
        self._radius = self._reach = radius * max(1.0, float(np.abs(centre.x).mean()))
        self.predicted = math.inf  # decrease at the last trial point
        self._newton = NewtonSteps(master.dense, centre.x) if master.dense else None
        self.by_newton = False  # how the last trial point was chosen
        self._enlargements = self._setbacks = self._steps = 0

    def observe(self, round: Round, value: float) -> None:
        """`value` is an upper bound at the trial point, or only an estimate if the round was cut short."""
        ratio = (self.value - value) / self.predicted if self.predicted > 0 else 0.0
        length = float(np.abs(round.x - self.centre.x).max())
        if round.complete and value < self.value and (ratio >= ACCEPTED or self.predicted in (0, math.inf)):
            self.centre, self.value, self._setbacks = round, value, 0
            self._master.slim(round.x)
        if self._newton and self.by_newton:
            self._newton.observe(ratio, length)
            self._radius = max(0.5 * length, 1e-9)
            self._enlargements = self._enlargements + 1 if ratio >= GOOD else 0
            return
        enlarge = ratio >= GOOD and length >= 0.9 * self._radius
        self._enlargements = self._enlargements + 1 if enlarge else 0
        if enlarge:
            self._radius *= 2
        elif -math.inf < ratio < 0:
            self._setbacks += 1
            if ratio < -1 or self._setbacks >= 4:
                self._radius, self._setbacks = min(self._radius, length) / min(max(-ratio, 1.5), 4), 0
                self._radius = max(self._radius, 1e-9)

    def propose(self, tolerance: float) -> Floats | None:
        """The next point, or None if the centre is proven optimal to within `tolerance`."""
        self._steps += 1
        self.by_newton = False
        trial = self._newton_point(tolerance) if self._newton and self._newton.ready(self.centre) else None
        if trial is None and not self._proven(tolerance):
            trial = self._cut_point(tolerance)
        return None if self._proven(tolerance) else trial

    def _proven(self, tolerance: float) -> bool:
        return self.value - self._progress.lower <= tolerance

    @property
    def _suspicious(self) -> bool:
        running = self._enlargements >= SUSPICIOUS_GROWTH or self._steps % (2 * REFRESH) == 0
        return running and self._progress.lower == -math.inf

    def _newton_point(self, tolerance: float) -> Floats | None:
        assert self._newton
        self._master.widely(self.centre.x, self._radius, tolerance)
        if self._proven(tolerance):
            return None
        if self._suspicious and (whole := self._master.anywhere()).unbounded:
            return self.along(whole.x)
        if step := self._newton.propose(self.centre, tolerance):
            self.by_newton, self.predicted = True, step[1]
        return step[0] if step else None

    def _cut_point(self, tolerance: float) -> Floats:
        master, centre = self._master, self.centre.x
        step = master.within(centre, self._radius, tolerance)
        exhausted = self.value - step.value <= 0.5 * tolerance
        due = len(master.cuts) * len(centre) <= CHEAP_MASTER or self._steps % REFRESH == 0
        local = step.value - self._progress.lower > 0.3 * max(tolerance, self.value - step.value)
        if local and not self._proven(tolerance) and (exhausted or due or self._suspicious):
            whole = master.widely(centre, self._radius, tolerance)
            unsettled = (
                exhausted and self.value - whole.value <= 0.7 * tolerance and not self._proven(tolerance)
            )
            if unsettled or self._suspicious:
                whole = master.anywhere()
            if whole.unbounded:
                return self.along(whole.x)
            if exhausted and not self._proven(tolerance):
                # The model sags somewhere outside the box. Nearby cuts mend that better than distant ones.
                self._radius *= 3
                step = master.within(centre, self._radius, 0.1 * tolerance)
        self.predicted = max(self.value - step.value, 0.0)
        return step.x

    def along(self, direction: Floats) -> Floats:
        """The model falls for ever this way. Either the objective does too, or a distant cut will say so."""
        if self._falls_forever(direction):
            raise UnboundedRay(direction)
        self._reach = 4 * max(self._reach, self._radius, float(np.abs(self.centre.x).max()))
        if self._reach > FARTHEST:
            raise Stop("stalled", "No lower bound could be proven: the objective is flat along a ray.")
        self.predicted, self._enlargements = math.inf, 0
        return np.asarray(self.centre.x + self._reach * direction)
