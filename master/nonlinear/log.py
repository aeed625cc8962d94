"""Records the iterations of a run, enforces its limits, and keeps its best point."""

import math

from scenarist.master.nonlinear.system import System
from scenarist.master.progress import Progress, Stop
from scenarist.workers.nonlinear import blocks

BEST = "best"


class Failure(Exception):
    """One recipe has failed, but another might not."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Log:
    def __init__(self, progress: Progress, system: System, budget: float) -> None:
        self.progress, self._system = progress, system
        self._last = len(progress.history) + budget
        self.best = math.inf  # the least scaled objective at an iterate that seemed feasible
        self.work = 0

    def record(self, phase: str, objective: float, residual: float, mu: float) -> None:
        progress = self.progress
        if len(progress.history) == progress.options.max_iterations:
            raise Stop("iteration_limit")
        progress.seconds_left()
        work, self.work = self.work, 0
        facts = {"objective": objective * progress.unit + 0.0, "residual": residual, "barrier": mu}
        if progress.record(phase=phase, work=work, **facts):
            raise Stop("interrupted")
        if len(progress.history) > self._last:
            raise Failure(Stop("iteration_limit"))

    def offer(self, objective: float, violation: float) -> None:
        if violation <= self.progress.tol and objective < self.best:
            self.best = objective
            self._system.each(blocks.save, BEST)
