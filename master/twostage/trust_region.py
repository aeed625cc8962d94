"""Chooses trial points within a box around the best one (Linderoth and Wright, 2003).

The box also keeps early masters bounded. Lower bounds never rest on it.
"""

import math
from collections.abc import Callable

import numpy as np

from scenarist.master.twostage.master_problem import MasterProblem, Proposal
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.problems.arrays import Floats

ACCEPTED, GOOD = 1e-4, 0.5  # shares of the predicted decrease
SUSPICIOUS_GROWTH = 3  # enlargements in a row after which an unbounded master's ray is examined
CHEAP_MASTER = 20_000  # entries up to which the global bound is refreshed at every iteration
FARTHEST = 1e12


class Unbounded(Exception):
    """The objective falls without end over the continuous decisions."""


class TrustRegion:
    def __init__(
        self,
        master: MasterProblem,
        progress: Progress,
        falls_forever: Callable[[Floats], bool],
        x: Floats,
        value: float,
    ) -> None:
        self._master, self._progress, self._falls_forever = master, progress, falls_forever
        self.centre, self.value = x, value
        self._radius = 0.1 * max(1.0, float(np.abs(x).mean()))
        self.predicted = math.inf  # decrease at the last trial point
        self._reach = self._radius
        self._enlargements = self._setbacks = self._steps = 0

    def observe(self, x: Floats, value: float) -> None:
        ratio = (self.value - value) / self.predicted if self.predicted > 0 else 0.0
        length = float(np.abs(x - self.centre).max())
        enlarge = ratio >= GOOD and length >= 0.99 * self._radius
        self._enlargements = self._enlargements + 1 if enlarge else 0
        if enlarge:
            self._radius *= 2
        if value < self.value and (ratio >= ACCEPTED or self.predicted in (0, math.inf)):
            self.centre, self.value, self._setbacks = x, value, 0
        elif ratio < 0 and math.isfinite(ratio):
            self._setbacks += 1
            if ratio < -3 or (ratio < -1 and self._setbacks >= 3):
                self._radius, self._setbacks = self._radius / min(-ratio, 4), 0

    def propose(self, tolerance: float) -> Floats | None:
        """The next point, or None if the centre is proven optimal to within `tolerance`."""
        self._steps += 1
        step = self._step()
        exhausted = self.value - step.value <= 0.5 * tolerance
        suspicious = self._enlargements >= SUSPICIOUS_GROWTH and self._progress.lower == -math.inf
        due = self._master.entries <= CHEAP_MASTER or self._steps.bit_count() == 1
        if step.value - step.bound > 0.1 * tolerance and (exhausted or suspicious or due):
            whole = self._minimise(None)
            if whole.unbounded and (exhausted or suspicious):
                return self._along(whole.x)
            if exhausted and self.value - self._progress.lower > tolerance:
                # The model is convex, so this much of the way to its minimiser promises `tolerance`.
                share = tolerance / max(self.value - whole.value, tolerance)
                self._radius = max(2 * self._radius, share * float(np.abs(whole.x - self.centre).max()))
                step = self._step()
        self.predicted = max(self.value - step.value, 0.0)
        return None if self.value - self._progress.lower <= tolerance else step.x

    def _step(self) -> Proposal:
        return self._minimise((self.centre - self._radius, self.centre + self._radius))

    def _minimise(self, box: tuple[Floats, Floats] | None) -> Proposal:
        proposal = self._master.minimise(box)
        if proposal is None or (box and proposal.unbounded):
            raise Stop("stalled", "The master problem is numerically inconsistent.")
        self._progress.raise_lower(proposal.bound)
        return proposal

    def _along(self, direction: Floats) -> Floats:
        """The model falls for ever this way. Either the objective does too, or a distant cut will say so."""
        if self._falls_forever(direction):
            raise Unbounded
        self._reach = 4 * max(self._reach, self._radius)
        if self._reach > FARTHEST:
            raise Stop("stalled", "No lower bound could be proven: the objective is flat along a ray.")
        self.predicted, self._enlargements = math.inf, 0
        return np.asarray(self.centre + self._reach * direction)
