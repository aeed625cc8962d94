"""Backtracking line searches on merit functions, each a linear combination of the terms of a trial point.

φ_μ is the barrier problem's objective and c its constraints, with multipliers y. d holds the distances from
the bounds, with multipliers z. Given the terms' derivatives, a combination gives its own derivative.
"""

from abc import abstractmethod

from scenarist.master.nonlinear.line_search import (
    ARMIJO,
    ROUNDING,
    LineSearch,
    at_most,
    backtrack,
    barrier_function,
)
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, SearchPath, StepSummary

MIN_WEIGHT, MAX_WEIGHT = 1e-2, 1e14  # of the penalty term
WEIGHT_MARGIN = 2  # a weight that must rise is made this many times what is needed
WEIGHT_DECAY = 4  # the most by which the weight is divided in one iteration
MAX_VIOLATION_GROWTH = 1e4  # in one step, from a violation of at least one
CENTRALITY_MARGIN = 2.0  # the slope of Argáez's merit function is made at most this multiple of −D
CURVILINEAR_ARMIJO = 0.25  # the share of the predicted decrease that a step along the curve must achieve
MIN_CURVILINEAR_DECREASE = 100 * ROUNDING  # relative to the merit function


class MeritSearch(LineSearch):
    """Armijo backtracking on base + weight × penalty, with a weight at which the step descends."""

    STORED = {"weight": "weight"}

    def __init__(self) -> None:
        self.weight = MIN_WEIGHT

    @abstractmethod
    def base(self, terms: MeritTerms, mu: float, alpha: float) -> float:
        """Return the merit function without its penalty, at the trial point of step length α."""

    def base_slope(self, step: StepSummary, mu: float) -> float:
        """Return the directional derivative of `base`."""
        return self.base(step.slope, mu, 0.0)

    def penalty(self, terms: MeritTerms, mu: float) -> float:
        """Return the term that is weighted, which by default is ½‖c‖²."""
        return terms.squared_violation / 2

    def needed_weight(self, step: StepSummary, mu: float) -> float:
        """Return the least weight at which the slope is at most −½Δv'HΔv − ½ weight ‖c‖²."""
        penalty_decrease = -self.penalty(step.slope, mu)
        if not penalty_decrease > 0:
            return 0.0
        curvature = -(barrier_function(step.slope, mu) + step.slope.y_dot_c + step.slope.dy_dot_c)  # Δv'HΔv
        return 2 * (self.base_slope(step, mu) + max(curvature, 0) / 2) / penalty_decrease

    def value(self, terms: MeritTerms, mu: float, alpha: float) -> float:
        """Return the merit function at the trial point of step length α."""
        return self.base(terms, mu, alpha) + self.weight * self.penalty(terms, mu)

    def slope(self, step: StepSummary, mu: float) -> float:
        """Return the directional derivative of the merit function."""
        return self.base_slope(step, mu) + self.weight * self.penalty(step.slope, mu)

    def advance(self, system: BlockSystem, parameters: BarrierParameters, step: StepSummary) -> float:
        """Update the weight, and backtrack until Armijo's condition holds."""
        mu = parameters.mu
        self._update_weight(max(self.needed_weight(step, mu), MIN_WEIGHT))
        current = self.value(step.current, mu, 0.0)
        slope = min(self.slope(step, mu), 0.0)
        max_violation = MAX_VIOLATION_GROWTH * max(step.current.violation, 1.0)

        def acceptable(alpha: float, trial: MeritTerms) -> bool:
            decreases = at_most(self.value(trial, mu, alpha), current + ARMIJO * alpha * slope)
            return decreases and trial.violation <= max_violation

        accepted = backtrack(system, parameters, self.path, step.longest, acceptable)
        return accepted.alpha if accepted else 0.0

    def _update_weight(self, needed: float) -> None:
        """Raise or lower the weight. One that a single iterate needed must not shorten every later step."""
        target = WEIGHT_MARGIN * needed if needed > self.weight else needed
        self.weight = min(max(target, self.weight / WEIGHT_DECAY), MAX_WEIGHT)


class PrimalDualMerit(MeritSearch):
    """The augmented Lagrangian, searched in the multipliers too (Shanbhag, 2005, equation 3.25)."""

    def base(self, terms: MeritTerms, mu: float, alpha: float) -> float:
        """Return φ_μ + (y + αΔy)'c."""
        return barrier_function(terms, mu) + terms.y_dot_c + alpha * terms.dy_dot_c

    def base_slope(self, step: StepSummary, mu: float) -> float:
        """Return the derivative along Δv, plus Δy'c for the move of the multipliers."""
        return super().base_slope(step, mu) + step.current.dy_dot_c


class LuksanMerit(MeritSearch):
    """The augmented Lagrangian at the new multipliers (Lukšan, Matonoha and Vlček, 2010)."""

    def base(self, terms: MeritTerms, mu: float, alpha: float) -> float:
        """Return φ_μ + (y + Δy)'c."""
        return barrier_function(terms, mu) + terms.y_dot_c + terms.dy_dot_c


class ArgaezMerit(MeritSearch):
    """The Lagrangian plus a weighted measure Φ of the distance from the quasi-central path (Argáez, 1997).

    Along a Newton step, Φ has the slope −D, where D = ‖c‖² + Σ (dz − μ)² / dz.
    """

    path = SearchPath.PRIMAL_DUAL

    def base(self, terms: MeritTerms, mu: float, alpha: float) -> float:
        """Return the Lagrangian, cost + y'c − d'z."""
        return terms.cost + terms.y_dot_c - terms.product_sum

    def penalty(self, terms: MeritTerms, mu: float) -> float:
        """Return Φ = ½‖c‖² + d'z − μ Σ ln dz."""
        return terms.squared_violation / 2 + terms.product_sum - mu * terms.log_product_sum

    def needed_weight(self, step: StepSummary, mu: float) -> float:
        """Return a weight at which the slope is at most −CENTRALITY_MARGIN × D."""
        D = -self.penalty(step.slope, mu)
        weight_for_zero_slope = self.base_slope(step, mu) / D if D > 0 else 0.0
        return max(weight_for_zero_slope, -1.0) + CENTRALITY_MARGIN


def curvilinear_search(system: BlockSystem, parameters: BarrierParameters, step: StepSummary) -> bool:
    """Search along v + α²Δv + αu, for a direction u of negative curvature (Shanbhag, 2005, section 3.2.5).

    The merit function is the augmented Lagrangian. Return whether a step was taken. If not, the factorisation
    has changed, and the Newton step must be found again.
    """
    mu = parameters.mu
    direction = system.negative_curvature(parameters)
    if not direction.curvature < 0:
        return False
    merit = PrimalDualMerit()
    merit.weight = min(max(1.0, merit.needed_weight(step, mu)), MAX_WEIGHT)
    current = merit.value(step.current, mu, 0.0)
    # The coefficients of α and α² in the model of the merit function.
    linear = min(merit.base(direction.slope, mu, 0.0), 0.0)
    quadratic = direction.curvature / 2 + min(merit.slope(step, mu), 0.0)

    def acceptable(alpha: float, trial: MeritTerms) -> bool:
        required = -(alpha * linear + alpha**2 * quadratic) * CURVILINEAR_ARMIJO
        significant = required > MIN_CURVILINEAR_DECREASE * abs(current)
        return significant and merit.value(trial, mu, alpha**2) <= current - required

    return backtrack(system, parameters, SearchPath.CURVE, direction.longest, acceptable) is not None
