"""A few full steps on trust, for when the search keeps cutting them short (Chamberlain and others, 1982)."""

import math

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.searches import Search, barrier_value, halvings
from scenarist.master.nonlinear.system import System
from scenarist.workers.nonlinear import blocks, trials
from scenarist.workers.nonlinear.replies import Step, Terms, Trial

STEPS, REDUCTION = 5, 0.9
REFERENCE = "watchdog"


class Watchdog(Checkpointable):
    STORED = {"start": "start", "left": "_left"}

    def __init__(self, system: System, log: Log, search: Search) -> None:
        self._system, self._log, self._search = system, log, search
        self.start: Trial | None = None  # while it is under way
        self._left = 0

    def leap(self, terms: Terms, step: Step) -> bool:
        """Whether the steps end at a better point. If not, the iterate is as it was, but the step is lost."""
        if self.start is None:
            self.start, self._left = step.here, STEPS
            self._system.each(blocks.save, REFERENCE)
        better, self.start = self._steps(terms, step, self.start), None
        if not better:
            self._system.each(blocks.recall, REFERENCE)
        return better

    def _steps(self, terms: Terms, step: Step, start: Trial) -> bool:
        system, search = self._system, self._search
        while self._left and math.isfinite(sum(step.slope) + step.min_limit):
            found = next(halvings(system, terms, search.path, step.min_limit, step.min_limit / 8), None)
            if found is None:
                break
            (alpha, trial), self._left = found, self._left - 1
            system.each(trials.advance, alpha)
            lower = barrier_value(trial, terms.mu) < barrier_value(start, terms.mu)
            if trial.violation <= (1.0 if lower else REDUCTION) * start.violation and search.accepts(
                trial, terms
            ):
                return True
            errors = system.upward(blocks.measure, terms)
            if not math.isfinite(errors.max_dual):
                break
            self._log.record(system, "interior", errors.objective, errors.of_barrier_problem(0.0), terms.mu)
            step = system.newton_step(terms, search.path)
        return False
