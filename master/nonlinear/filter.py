"""The filter line search with second-order corrections (Wächter and Biegler, 2006, sections 2.3 and 2.4).

A point is judged by two numbers: its constraint violation θ = ‖c‖₁ and its barrier function φ. The symbols
beside the constants are the paper's.
"""

import math

from scenarist.master.nonlinear.line_search import (
    ROUNDING,
    LineSearch,
    at_most,
    barrier_function,
    halving_trials,
)
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, SearchPath, StepSummary
from scenarist.workers.nonlinear.newton import drop_correction
from scenarist.workers.nonlinear.trial_points import accept_step, try_steps

VIOLATION_MARGIN = 1e-5  # γ_θ: the share by which a step must lower θ, unless it lowers φ
VALUE_MARGIN = 1e-8  # γ_φ: the multiple of θ by which it must then lower φ
FILTER_ARMIJO = 1e-8  # η_φ
VIOLATION_POWER, VALUE_POWER = 1.1, 2.3  # s_θ and s_φ, in the switching condition
SMALL_VIOLATION, MAX_VIOLATION = 1e-4, 1e4  # θ_min and θ_max, relative to the first violation
MIN_STEP_SAFETY = 0.05  # γ_α, the safety factor in the shortest step
MIN_STEP = 1e-14
MAX_CORRECTIONS = 4  # p_max
CORRECTION_REDUCTION = 0.99  # κ_soc: the share of θ that a correction may leave, if another is to follow
MAX_VALUE_GROWTH, MIN_VALUE_SIZE = 1e5, 10  # a step may raise φ by the first times max(|φ|, the second)
MAX_FEASIBILITY_PRICE = 10  # times |y'c| + |Δy'c|: what a step may add to φ for less θ, if scenarios catch up
# The filter is emptied after it has blocked a trial point in so many iterations in a row, but only so often.
MAX_BLOCKED_ITERATIONS, MAX_RESETS = 5, 5


class FilterSearch(LineSearch):
    """Accepts a step that lowers θ or φ enough, and that no entry of the filter dominates."""

    STORED = {
        "corners": "_entries",
        "first_violation": "_first_violation",
        "blocked": "_blocked_iterations",
        "resets": "_resets",
    }

    def __init__(self) -> None:
        self._entries: list[tuple[float, float]] = []  # (θ, φ), with their margins
        self._first_violation = 0.0  # at least one, from the first step on
        self._blocked_iterations = 0
        self._resets = 0

    def reset(self) -> None:
        """Empty the filter."""
        self._entries.clear()

    def admits(self, trial: MeritTerms, mu: float) -> bool:
        """Return whether a point improves on each entry of the filter, in θ or in φ."""
        value = barrier_function(trial, mu)
        return all(trial.violation < theta or at_most(value, phi) for theta, phi in self._entries)

    def exclude(self, trial: MeritTerms, mu: float) -> None:
        """Add a point to the filter."""
        theta = (1 - VIOLATION_MARGIN) * trial.violation
        phi = barrier_function(trial, mu) - VALUE_MARGIN * trial.violation
        self._entries.append((theta, phi))

    def advance(self, system: BlockSystem, parameters: BarrierParameters, step: StepSummary) -> float:
        """Backtrack until a trial point is acceptable. If the first raises θ, try to correct it."""
        mu = parameters.mu
        if not self._first_violation:
            self._first_violation = max(step.current.violation, 1.0)
        if system.second_stage:
            self._drop_entries_that_dominate(step.current, mu)
        test = _AcceptanceTest(self, step, mu, self._first_violation, system.second_stage is not None)

        for alpha, trial in halving_trials(
            system, parameters, SearchPath.LINE, step.longest, test.shortest()
        ):
            length = 0.0
            if test.accepts(alpha, trial):
                length = alpha
            elif alpha == step.longest and trial.violation >= step.current.violation:
                length = _second_order_correction(system, parameters, step, trial, test)
            if length:
                if not test.requires_armijo(alpha):
                    self.exclude(step.current, mu)
                self._reset_if_often_blocked(test.last_rejection_by_filter)
                system.apply(accept_step, length)
                return length
        return 0.0

    def _drop_entries_that_dominate(self, current: MeritTerms, mu: float) -> None:
        """Make room for the iterate, since scenarios that move alone can reach a point that is ruled out."""
        value = barrier_function(current, mu)
        self._entries = [
            (theta, phi) for theta, phi in self._entries if current.violation < theta or value < phi
        ]

    def _reset_if_often_blocked(self, blocked: bool) -> None:
        self._blocked_iterations = self._blocked_iterations + 1 if blocked else 0
        if self._blocked_iterations >= MAX_BLOCKED_ITERATIONS and self._resets < MAX_RESETS:
            self._blocked_iterations = 0
            self._resets += 1
            self.reset()


class _AcceptanceTest:
    """The conditions on the trial points of one step."""

    def __init__(
        self, search: FilterSearch, step: StepSummary, mu: float, first_violation: float, has_scenarios: bool
    ) -> None:
        self._search = search
        self._step = step
        self._mu = mu
        self._value = barrier_function(step.current, mu)
        self._slope = barrier_function(step.slope, mu)
        self._violation = step.current.violation
        self._max_violation = MAX_VIOLATION * first_violation
        small_violation = SMALL_VIOLATION * first_violation
        # Scenarios that catch up remove violation at no merit of the step, so that must not excuse much.
        self._limits_price = has_scenarios and self._violation <= small_violation
        self._switching_length = math.inf  # beyond it, the step promises more in φ than θ is worth
        if self._slope < 0 and not self._violation > small_violation:
            decrease = min(max(-self._slope, 1e-100), 1e100)  # so that its power is finite and positive
            self._switching_length = float(self._violation**VIOLATION_POWER / decrease**VALUE_POWER)
        self.last_rejection_by_filter = False  # whether the last point that failed did so on the filter alone

    def requires_armijo(self, alpha: float) -> bool:
        """Return whether the switching condition holds, so that the step must lower φ by Armijo's rule."""
        return alpha > self._switching_length

    def shortest(self) -> float:
        """Return α_min, below which the linear models of θ and φ promise no acceptable point."""
        for_value = VALUE_MARGIN * self._violation / -self._slope if self._slope < 0 else math.inf
        shortest = MIN_STEP_SAFETY * min(VIOLATION_MARGIN, for_value, self._switching_length)
        return min(max(shortest, MIN_STEP), self._step.longest)

    def accepts(self, alpha: float, trial: MeritTerms) -> bool:
        """Return whether the trial point of step length α is acceptable, and note the reason if it is not."""
        sufficient = self._improves_enough(alpha, trial)
        if sufficient and self._search.admits(trial, self._mu):
            return True
        self.last_rejection_by_filter = sufficient
        return False

    def _improves_enough(self, alpha: float, trial: MeritTerms) -> bool:
        """Return whether the trial point is sufficiently better than the iterate."""
        value = barrier_function(trial, self._mu)
        increase = value - self._value
        max_increase = MAX_VALUE_GROWTH * max(abs(self._value), MIN_VALUE_SIZE)
        if not (increase <= max_increase and trial.violation <= self._max_violation):
            return False
        if self.requires_armijo(alpha):
            return at_most(value, self._value + FILTER_ARMIJO * alpha * self._slope)
        if at_most(value, self._value - VALUE_MARGIN * self._violation):
            return True
        if self._limits_price:
            current = self._step.current
            worth = abs(current.y_dot_c) + abs(current.dy_dot_c)
            if not increase <= MAX_FEASIBILITY_PRICE * worth + ROUNDING * abs(self._value):
                return False
        return trial.violation < (1 - VIOLATION_MARGIN) * self._violation


def _second_order_correction(
    system: BlockSystem,
    parameters: BarrierParameters,
    step: StepSummary,
    trial: MeritTerms,
    test: _AcceptanceTest,
) -> float:
    """Correct the longest step for the constraints' curvature, while that lowers θ.

    Return the length of an acceptable corrected step, or else go back to the Newton step and return zero.
    """
    if not trial.violation:
        return 0.0
    alpha = step.longest
    for _ in range(MAX_CORRECTIONS):
        previous_violation = trial.violation
        alpha = system.corrected_step(parameters, alpha).longest
        (trial,) = system.apply(try_steps, parameters, [alpha], SearchPath.LINE)
        if math.isfinite(sum(trial)) and test.accepts(step.longest, trial):
            return alpha
        if not trial.violation <= CORRECTION_REDUCTION * previous_violation:
            break
    system.apply(drop_correction)
    return 0.0
