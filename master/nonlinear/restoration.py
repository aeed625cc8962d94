"""The feasibility restoration phase, which follows a failed line search.

It minimises the violation of the constraints c within the bounds, until the line search can go on. Its
barrier problems are min ‖c‖² / 2δ − μ Σ ln d, where d holds the distances from the bounds, and its steps are
those of Levenberg and Marquardt.
"""

import math
from collections import deque

from scenarist.master.nonlinear.barrier import is_centred, superlinear
from scenarist.master.nonlinear.line_search import ARMIJO, LineSearch, Trial, at_most, backtrack
from scenarist.master.nonlinear.monitor import AttemptFailed, IterationMonitor, Phase
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.driver import StepReport
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear.initial_point import centre_bound_multipliers, clear_constraint_multipliers
from scenarist.workers.nonlinear.messages import (
    NO_BARRIER,
    BarrierParameters,
    MeritTerms,
    Residuals,
    SearchPath,
    StepSummary,
)

FIRST_MULTIPLIER = 100.0  # δ is chosen to make the largest multiplier, |c| / δ, this large at the start
MIN_MU = 1e-7
STAGNATION_WINDOW, STAGNATION_FACTOR = 8, 1.01  # ‖c‖² stagnates if it varies less over so many iterations
NEGLIGIBLE_CHANGE = 1e-10  # a null step changes no variable by more than this, relative to its size
NEGLIGIBLE_CURVATURE = 1e-10  # relative to the barrier function
MIN_CURVILINEAR_DECREASE = 1e-3  # times ‖c‖² / δ, for a step along negative curvature
INFEASIBLE_SHARE = 1e-3  # of the first violation; a minimum above this shows local infeasibility
LOCALLY_INFEASIBLE = "The problem is locally infeasible. A feasible point may exist elsewhere."

# The damping falls after a full step, and rises after one that is at most SHORT_STEP of a full one.
DAMPING_DECREASE, DAMPING_INCREASE, SHORT_STEP = 0.1, 10, 0.2
MIN_DAMPING, MAX_DAMPING = 1e-12, 1e6


class Restoration(Phase):
    """Lowers the violation until the main loop's line search admits the point."""

    STORED = {
        "errors": "_residuals",
        "outer": "_outer_parameters",
        "terms": "_parameters",
        "start": "_start",
        "share": "_reduction",
        "squares": "_recent_violations",
        "stuck": "_after_null_step",
    }

    def __init__(self, system: BlockSystem, monitor: IterationMonitor, line_search: LineSearch) -> None:
        super().__init__(system, monitor)
        self._line_search = line_search
        self._outer_parameters = NO_BARRIER  # those of the main loop
        self._parameters = NO_BARRIER
        self._residuals: Residuals | None = None  # at the iterate, while restoration is under way
        self._start: MeritTerms | None = None  # at the point where the line search failed
        self._reduction = 0.0  # the share of the violation there that may be left
        self._recent_violations: deque[float] = deque(maxlen=STAGNATION_WINDOW)  # ‖c‖², at the present μ
        self._after_null_step = False

    @property
    def under_way(self) -> bool:
        """Whether restoration has begun and not finished."""
        return self._residuals is not None

    def run(
        self, outer: BarrierParameters, residuals: Residuals, start: MeritTerms, reduction: float
    ) -> None:
        """Move to a point that the line search admits, with at most this share of the violation at `start`.

        Raise `AttemptFailed` at a local minimum of the violation that is not feasible.
        """
        mu = max(outer.mu, min(residuals.max_primal, 1.0))
        delta = residuals.max_primal / FIRST_MULTIPLIER
        self._parameters = outer._replace(mu=mu, restoration_penalty=delta, damping=math.sqrt(mu))
        self._outer_parameters = outer
        self._start = start
        self._reduction = reduction
        self._line_search.exclude(start, outer.mu)
        self.initialise()
        self._run_to_end()

    def initialise(self) -> None:
        """Forget any earlier restoration, and centre the multipliers for the new μ."""
        self._recent_violations.clear()
        self._after_null_step = False
        self._system.apply(centre_bound_multipliers, self._parameters.mu)

    def resume(self) -> None:
        """Go on from a restored state."""
        self._run_to_end()

    def step(self, report: StepReport) -> None:
        """Update μ, lower the violation, and finish or measure the new iterate.

        The first step only measures the start.
        """
        if self._residuals is not None:
            self._recent_violations.append(self._residuals.squared_violation)
            centred = self._is_centred_or_stagnant(self._residuals)
            at_minimum = centred and self._parameters.mu <= MIN_MU  # unless there is negative curvature
            if centred:
                self._lower_mu()
            step, accepted = self._move(centred, at_minimum)
            self._update_damping(step, accepted)
            if accepted and self._is_enough(accepted.terms):
                self._finish()
                return
            if at_minimum and not accepted:
                self._finish_at_minimum(step.current.violation)
                return

        residuals = self._residuals = self._system.residuals(self._parameters)
        violation = math.sqrt(residuals.squared_violation)
        self._monitor.end_iteration(
            report, "restoration", residuals.objective, violation, self._parameters.mu
        )

    def _is_centred_or_stagnant(self, residuals: Residuals) -> bool:
        """Return whether the present barrier problem is solved, or as nearly solved as it will be."""
        recent = self._recent_violations
        stagnant = len(recent) == STAGNATION_WINDOW and max(recent) < STAGNATION_FACTOR * min(recent)
        return self._after_null_step or stagnant or is_centred(residuals, self._parameters.mu)

    def _lower_mu(self) -> None:
        mu = self._parameters.mu
        self._parameters = self._parameters._replace(mu=min(max(superlinear(mu), MIN_MU), mu))
        self._recent_violations.clear()

    def _move(self, centred: bool, at_minimum: bool) -> tuple[StepSummary, Trial | None]:
        """Return the Newton step, and the point that was moved to, if any.

        Once a barrier problem is solved, a direction of negative curvature is tried first.
        """
        system = self._system
        if centred:
            undamped = self._parameters._replace(damping=0.0)
            step = system.newton_step(undamped, SearchPath.LINE)
            accepted = _search_along_curve(system, undamped, step) if step.max_shift else None
            if accepted:
                return step, accepted
        step = system.newton_step(self._parameters, SearchPath.LINE)
        if at_minimum:
            return step, None
        return step, _search_along_line(system, self._parameters, step)

    def _update_damping(self, step: StepSummary, accepted: Trial | None) -> None:
        """Adapt the damping to the share of the step that was taken, and note whether it was a null step."""
        negligible = step.max_relative_change < NEGLIGIBLE_CHANGE and not step.max_shift
        self._after_null_step = accepted is None or negligible
        alpha = accepted.alpha if accepted else 0.0
        share_taken = alpha / step.longest
        damping = self._parameters.damping
        if share_taken >= 1:
            damping *= DAMPING_DECREASE
        elif not share_taken > SHORT_STEP:
            damping *= DAMPING_INCREASE
        self._parameters = self._parameters._replace(damping=min(max(damping, MIN_DAMPING), MAX_DAMPING))

    def _is_enough(self, trial: MeritTerms) -> bool:
        """Return whether the main loop can go on from this point."""
        assert self._start is not None
        reduced = trial.violation <= self._reduction * self._start.violation
        return reduced and self._line_search.admits(trial, self._outer_parameters.mu)

    def _finish_at_minimum(self, violation: float) -> None:
        """Finish at a local minimum of the violation, or raise `AttemptFailed` if that is not near zero."""
        assert self._start is not None
        if violation > max(self._tol, INFEASIBLE_SHARE * self._start.violation):
            raise AttemptFailed(Stop("infeasible", LOCALLY_INFEASIBLE))
        self._line_search.reset()
        self._finish()

    def _finish(self) -> None:
        """Hand the point back to the main loop, with fresh multipliers."""
        self._system.apply(centre_bound_multipliers, self._outer_parameters.mu)
        self._system.apply(clear_constraint_multipliers)
        self._residuals = None
        self.finished = True


def _merit(terms: MeritTerms, parameters: BarrierParameters) -> float:
    """Return restoration's barrier function; or, given the terms' derivatives, its derivative."""
    return terms.squared_violation / (2 * parameters.restoration_penalty) + parameters.mu * terms.barrier


def _search_along_line(system: BlockSystem, parameters: BarrierParameters, step: StepSummary) -> Trial | None:
    """Backtrack along the Newton step until Armijo's condition holds."""
    current = _merit(step.current, parameters)
    slope = min(_merit(step.slope, parameters), 0.0)

    def acceptable(alpha: float, trial: MeritTerms) -> bool:
        return at_most(_merit(trial, parameters), current + ARMIJO * alpha * slope)

    return backtrack(system, parameters, SearchPath.LINE, step.longest, acceptable)


def _search_along_curve(
    system: BlockSystem, parameters: BarrierParameters, step: StepSummary
) -> Trial | None:
    """Backtrack along v + α²Δv + αu, where u has negative curvature, to a clearly lower violation."""
    current = _merit(step.current, parameters)
    direction = system.negative_curvature(parameters)
    if not direction.curvature < -NEGLIGIBLE_CURVATURE * current:
        return None
    quadratic = min(_merit(step.slope, parameters), 0.0) + direction.curvature / 2  # the coefficient of α²
    min_decrease = MIN_CURVILINEAR_DECREASE * step.current.squared_violation / parameters.restoration_penalty

    def acceptable(alpha: float, trial: MeritTerms) -> bool:
        armijo_limit = current + ARMIJO * alpha**2 * quadratic
        return _merit(trial, parameters) < min(armijo_limit, current - min_decrease)

    return backtrack(system, parameters, SearchPath.CURVE, direction.longest, acceptable)
