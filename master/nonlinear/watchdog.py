"""The watchdog technique (Chamberlain and others, 1982), for when the line search keeps cutting steps short.

It takes a few full Newton steps without a line search, and goes back if none of them reaches a better point.
A point is better if it has less constraint violation, or no more and a lower barrier function φ_μ.
"""

import math

from scenarist.master.nonlinear.line_search import LineSearch, barrier_function, halving_trials
from scenarist.master.nonlinear.monitor import IterationMonitor, Phase
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.driver import StepReport
from scenarist.workers.nonlinear.blocks import return_to_iterate, save_iterate
from scenarist.workers.nonlinear.messages import NO_BARRIER, BarrierParameters, MeritTerms, StepSummary
from scenarist.workers.nonlinear.trial_points import accept_step

REFERENCE_ITERATE = "watchdog"  # the name under which the blocks save the point to go back to
MAX_STEPS = 5
MAX_SHORTENING = 8  # a step may be divided by up to this, to reach a point that can be evaluated
REDUCTION = 0.9  # the share of the violation that a better point may keep, unless its φ_μ is lower


class Watchdog(Phase):
    """Takes full steps until one improves on the reference point, where it began."""

    STORED = {"start": "reference", "left": "_steps_left"}

    def __init__(self, system: BlockSystem, monitor: IterationMonitor, line_search: LineSearch) -> None:
        super().__init__(system, monitor)
        self._line_search = line_search
        self._parameters = NO_BARRIER
        self.reference: MeritTerms | None = None  # None unless the watchdog is under way
        self._steps_left = 0
        self._given_step: StepSummary | None = None  # the first Newton step, which the caller has found
        self._succeeded = False

    def run(self, parameters: BarrierParameters, step: StepSummary) -> bool:
        """Begin with this Newton step, and return whether a better point is reached.

        If not, the iterate is as it was, but the blocks no longer hold its Newton step.
        """
        self.reference = step.current
        self._given_step = step
        self.initialise()
        return self.resume(parameters)

    def initialise(self) -> None:
        """Save the reference point."""
        self._steps_left = MAX_STEPS
        self._system.apply(save_iterate, REFERENCE_ITERATE)

    def resume(self, parameters: BarrierParameters) -> bool:
        """Take the steps that are left, and return whether a better point is reached."""
        self._parameters = parameters
        self._run_to_end()
        return self._succeeded

    def step(self, report: StepReport) -> None:
        """Take one full Newton step, and finish if it reaches a better point."""
        system = self._system
        parameters = self._parameters
        step = self._given_step or system.newton_step(parameters, self._line_search.path)
        self._given_step = None

        trial = self._take_full_step(step) if self._steps_left and step.is_finite else None
        if trial is None:
            self._finish(succeeded=False)
        elif self._improves_on_reference(trial):
            self._finish(succeeded=True)
        else:
            residuals = system.residuals(parameters)
            if math.isfinite(residuals.max_dual):
                error = residuals.optimality_error(0.0)
                self._monitor.end_iteration(report, "interior", residuals.objective, error, parameters.mu)
            else:
                self._finish(succeeded=False)

    def _take_full_step(self, step: StepSummary) -> MeritTerms | None:
        """Move as far as the bounds allow and return the merit terms, or None if they are not finite."""
        shortest = step.longest / MAX_SHORTENING
        trials = halving_trials(
            self._system, self._parameters, self._line_search.path, step.longest, shortest
        )
        trial = next(trials, None)
        if trial is None:
            return None
        self._steps_left -= 1
        self._system.apply(accept_step, trial.alpha)
        return trial.terms

    def _improves_on_reference(self, trial: MeritTerms) -> bool:
        assert self.reference is not None
        mu = self._parameters.mu
        max_violation = self.reference.violation
        if not barrier_function(trial, mu) < barrier_function(self.reference, mu):
            max_violation = REDUCTION * max_violation
        return trial.violation <= max_violation and self._line_search.admits(trial, mu)

    def _finish(self, succeeded: bool) -> None:
        if not succeeded:
            self._system.apply(return_to_iterate, REFERENCE_ITERATE)
        self._succeeded = succeeded
        self.reference = None
        self.finished = True
