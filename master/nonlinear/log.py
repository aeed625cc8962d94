"""Records the iterations of a run, enforces its limits, and keeps its best point."""

import math

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.nonlinear.system import System
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear import blocks

BEST = "best"
RESTORING = 0.2  # of an iteration; proving infeasibility takes many that show no headway
MAX_ITERATIONS, PATIENCE, NEARLY_FEASIBLE = 3000, 150, 1e-4


class Failure(Exception):
    """One recipe has failed, but another might not."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Log(Checkpointable):
    """A recipe is given up once it makes no headway; the `last` later, or never under a user's limit."""

    STORED = {
        "began": "_began",
        "since_headway": "_since_headway",
        "marks": "_marks",
        "best": "best",
        "moving": "moving",
    }

    def __init__(self, progress: Progress, last: bool) -> None:
        self.progress = progress
        unlimited = last and progress.options.max_iterations is not None
        self._began, self._most = len(progress.history), math.inf if unlimited else MAX_ITERATIONS
        self._patience, self._since_headway = math.inf if unlimited else PATIENCE * (5 if last else 1), 0.0
        self._marks = dict.fromkeys(("objective", "violation", "mu"), math.inf)
        self.best = math.inf  # the least scaled objective at an iterate that seemed feasible
        self.work = self.moving = 0  # CG iterations since the last record; scenarios that take steps

    def record(self, system: System, phase: str, objective: float, residual: float, mu: float) -> None:
        """The loop must be able to go on from its state and the blocks' memory alone."""
        progress = self.progress
        progress.stop_if_at_limit()
        progress.stop_at_deadline()
        work, self.work = self.work, 0
        self._since_headway += RESTORING if phase == "restoration" else 1
        if system.leaves:
            system.leaves.rest()
        facts: State = {
            "objective": objective * progress.objective_scale + 0.0,
            "residual": residual,
            "barrier": mu,
        }
        progress.record_or_stop(phase=phase, work=work, solves=self.moving, **facts)
        self.check_headway()

    def check_headway(self) -> None:
        if len(self.progress.history) - self._began >= self._most:
            raise Failure(Stop("iteration_limit"))
        if self._since_headway > self._patience:
            raise Failure(Stop("stalled", "The iterates make no headway."))

    def offer(self, system: System, objective: float, violation: float, mu: float) -> None:
        """Headway is a halved violation or μ, or a lower objective at a nearly feasible point."""
        if violation <= self.progress.tol and objective < self.best and not system.sampling:
            self.best = objective
            system.each(blocks.save, BEST)
        marks = {"violation": max(violation, self.progress.tol) / 2, "mu": mu / 2}
        if violation <= NEARLY_FEASIBLE:
            marks["objective"] = objective - 1e-5 * abs(objective)
        for name, now in (("violation", 2 * marks["violation"]), ("mu", mu), ("objective", objective)):
            if name in marks and now < self._marks[name]:
                self._marks[name], self._since_headway = marks[name], 0
