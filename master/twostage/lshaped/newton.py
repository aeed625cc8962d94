"""Trial points from a quadratic model of the recourse, whose curvature the workers estimate.

They only choose where to cut. Bounds come from the cuts as always.
"""

import math

import numpy as np

from scenarist.master.checkpoints.state import Kept
from scenarist.master.twostage.lshaped.dense_master import DenseMaster
from scenarist.master.twostage.lshaped.oracle import Round
from scenarist.problems.core.arrays import Floats

GOOD = 0.25  # share of the predicted decrease


class NewtonSteps(Kept):
    KEPT = ("_radius", "_predicted", "_pause", "_rest", "_spent")

    def __init__(self, master: DenseMaster, centre: Floats) -> None:
        self._master = master
        self._radius = max(1.0, float(np.abs(centre).max()))
        self._predicted = math.inf
        self._pause, self._rest = 1, 0
        self._spent: Floats | None = None  # the slopes of a centre that has no more steps to give

    def ready(self, centre: Round) -> bool:
        """Counts down the rest that follows a poor step."""
        self._rest -= 1
        return self._rest < 0 and centre.curvature is not None and centre.slopes is not self._spent

    def propose(self, centre: Round, tolerance: float) -> tuple[Floats, float] | None:
        """A point and its predicted decrease; None once the steps have nothing more to give."""
        assert centre.curvature is not None
        step = self._master.newton(centre.x, self._radius, centre.slopes.sum(axis=0), centre.curvature)
        # Past the tolerance, steps still help while they converge fast: a flatter cut gives a higher bound.
        if step and (step[1] > 0.2 * tolerance or 1e-4 * tolerance < step[1] < 0.1 * self._predicted):
            self._predicted = step[1]
            return step
        self._spent = centre.slopes
        return None

    def observe(self, ratio: float, length: float) -> None:
        if ratio >= GOOD:
            self._radius, self._pause = max(self._radius, 2 * length), 1
        else:
            self._radius, self._rest, self._pause = 0.5 * length, self._pause, 2 * self._pause
