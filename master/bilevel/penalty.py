"""The exact ℓ1 penalty method for programs with complementarity pairs (after Case, 1997).

It minimises p = F + μ × (the sum of the constraint violations and complementarity residuals), and raises μ
until the minimiser is feasible. `penalty_function` defines p, and `penalty_steps` takes the steps.
"""

import math

import numpy as np

from scenarist.master.bilevel.penalty_function import PenaltyFunction, PenaltyPoint
from scenarist.master.bilevel.penalty_steps import PenaltyDescent
from scenarist.master.nonlinear.assessment import Assessment
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.run.driver import Algorithm, StepReport, iterate
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.nonlinear.model import NonlinearModel

MAX_VARIABLES = 2000  # since the linear algebra is dense
WEIGHT_GROWTH, MAX_WEIGHT = 10.0, 1e8  # of μ
MAX_STEPS = 150  # in one minimisation of p
DIVERGED = 1e9  # the size of a variable at which p is taken to have no minimum
UNBOUNDED_OBJECTIVE = -math.sqrt(DIVERGED)  # F below this, at a feasible point of that size, has no bound
FLAT_SLOPE = 1e-2  # F is scaled up if its slope at a feasible minimiser is less ...
NEGLIGIBLE_OBJECTIVE = 1e-14  # ... unless its value, in the model's units, is no more than this

NO_FEASIBLE_POINT = "No penalty leads to a feasible point from here. One may exist elsewhere."


def solve_by_penalty(
    model: NonlinearModel, start: Floats, weight: float, progress: Progress, objective_unit: float
) -> Outcome:
    """Find a local solution from a start and a first `weight` μ.

    The history shows the model's objective times `objective_unit`.
    """
    if model.n > MAX_VARIABLES:
        raise InputError(
            f"method: penalty takes up to {MAX_VARIABLES:,} variables and multipliers, not {model.n:,}"
        )
    w = np.clip(start, model.lower[: model.n], model.upper[: model.n])
    with np.errstate(all="ignore"):
        penalty = PenaltyFunction(model, w, weight)
        point = penalty.evaluate(w)
        if point is not None:
            return PenaltyMethod(penalty, point, progress, objective_unit).run()
    stop = Stop("stalled", "The functions are not finite at the start.")
    assessment = Assessment(
        math.nan, violation=math.inf, feasible=False, residual=math.inf, stationarity="none"
    )
    return Outcome(stop, assessment, w, np.zeros(model.m), final=False)


class PenaltyMethod(Algorithm):
    """Minimises p for a growing μ. It is one part of a local solve, so its state is never saved."""

    def __init__(
        self, penalty: PenaltyFunction, start: PenaltyPoint, progress: Progress, objective_unit: float
    ) -> None:
        self._penalty = penalty
        self._progress = progress
        self._objective_unit = objective_unit
        self._point = start
        self._last_accepted = start  # which is returned if the run is stopped
        self._outcome: Outcome | None = None  # once the method is finished
        # The state of the present minimisation of p.
        self._start = start
        self._descent = PenaltyDescent(penalty, start, progress.tol)
        self._iterates = 0  # that it has reported, its start included

    def run(self) -> Outcome:
        """Iterate until the method ends by itself, or a limit stops it."""
        try:
            iterate(self, self._progress)
        except Stop as stop:
            return self._outcome_at(self._last_accepted, stop)
        assert self._outcome
        return self._outcome

    def initialise(self) -> None:
        """Begin a minimisation of p from the present point."""
        self._start = self._point
        self._descent = PenaltyDescent(self._penalty, self._point, self._progress.tol)
        self._iterates = 0

    def step(self, report: StepReport) -> None:
        """Move to the next iterate and report it. The first iterate of each minimisation is its start."""
        if self._iterates:
            lower, stationary = self._descent.descend(self._point)
            if lower is not None:
                self._point = self._last_accepted = lower
            if lower is None or _has_diverged(lower) or self._iterates == MAX_STEPS:
                self._end_minimisation(stationary)
        if self.finished:
            return
        self._progress.stop_if_at_limit()
        self._progress.stop_at_deadline()
        self._iterates += 1
        report.resumable = False
        report.add(
            phase="penalty",
            objective=self._objective_unit * self._point.objective / self._penalty.objective_scale,
            residual=self._penalty.violation(self._point),
        )

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Do nothing. `step` tests the limit itself, since the last iterate may prove optimal."""

    def _end_minimisation(self, stationary: bool) -> None:
        """Finish if the minimiser is feasible. Otherwise raise μ, and minimise again."""
        point = self._point
        feasible = self._penalty.violation(point) <= self._progress.tol
        if _has_diverged(point):
            if feasible and point.objective < UNBOUNDED_OBJECTIVE:
                self._finish(Stop("unbounded", "The objective improves without limit."))
            else:
                self._point = self._start
                self._raise_weight()
        elif not feasible:
            self._raise_weight()
        elif rescaled := self._rescale_flat_objective():
            self._point = self._last_accepted = rescaled
            self.initialise()
        elif stationary:
            self._finish(Stop("solved"), stationary=True)
        else:
            self._finish(Stop("stalled", "The steps make no progress."))

    def _raise_weight(self) -> None:
        """Begin a minimisation with a larger μ, or finish as locally infeasible if μ is too large."""
        self._penalty.weight *= WEIGHT_GROWTH
        if self._penalty.weight <= MAX_WEIGHT:
            self.initialise()
        else:
            self._finish(Stop("infeasible", NO_FEASIBLE_POINT))

    def _rescale_flat_objective(self) -> PenaltyPoint | None:
        """If F has flattened out, scale it up and return the present point in the new scale.

        The tests of stationarity and the LPs' tolerances take any slope far below one for zero.
        """
        penalty, point = self._penalty, self._point
        size = max(1.0, float(np.abs(point.w).max()))
        slope = max(float(np.abs(point.gradient).max()), abs(point.objective) / size)
        if slope >= FLAT_SLOPE or abs(point.objective) <= NEGLIGIBLE_OBJECTIVE * penalty.objective_scale:
            return None
        penalty.objective_scale /= slope
        return penalty.evaluate(point.w)

    def _finish(self, stop: Stop, stationary: bool = False) -> None:
        self._outcome = self._outcome_at(self._point, stop, stationary)
        self.finished = True

    def _outcome_at(self, point: PenaltyPoint, stop: Stop, stationary: bool = False) -> Outcome:
        """Return the method's outcome at a point. It estimates no multipliers, and so gives zeros."""
        violation = self._penalty.violation(point)
        assessment = Assessment(
            objective=point.objective / self._penalty.objective_scale,
            violation=violation,
            feasible=violation <= self._progress.tol,
            residual=violation,
            stationarity="M" if stationary else "none",
        )
        return Outcome(stop, assessment, point.w, np.zeros(self._penalty.model.m), final=stationary)


def _has_diverged(point: PenaltyPoint) -> bool:
    return bool(np.abs(point.w).max() > DIVERGED)
