"""The filter line search with second-order corrections, with the constants of Wächter and Biegler (2006)."""

import math

from scenarist.master.nonlinear.searches import NOISE, Search, at_most, barrier_value, halvings
from scenarist.master.nonlinear.system import System
from scenarist.workers.nonlinear import newton, trials
from scenarist.workers.nonlinear.replies import Path, Step, Terms, Trial

VIOLATION_MARGIN, VALUE_MARGIN, ARMIJO = 1e-5, 1e-8, 1e-8
VIOLATION_POWER, VALUE_POWER = 1.1, 2.3
MAX_CORRECTIONS, MAX_RISE = 4, 1e5
SMALL_VIOLATION, MAX_VIOLATION = 1e-4, 1e4  # relative to the first
BLOCKED_ITERATIONS, MAX_RESETS = 5, 5


class Filter(Search):
    STORED = {
        "corners": "_corners",
        "first_violation": "_first_violation",
        "blocked": "_blocked",
        "resets": "_resets",
    }

    def __init__(self) -> None:
        self._corners: list[tuple[float, float]] = []  # (violation, barrier value)
        self._first_violation = 0.0  # at least one, from the first step on
        self._blocked = self._resets = 0
        self._priced = False
        self._by_filter = False  # whether the last trial point failed on the filter alone

    def reset(self) -> None:
        self._corners.clear()

    def accepts(self, trial: Trial, terms: Terms) -> bool:
        value = barrier_value(trial, terms.mu)
        return all(trial.violation < violation or at_most(value, own) for violation, own in self._corners)

    def forbid(self, trial: Trial, terms: Terms) -> None:
        value = barrier_value(trial, terms.mu) - VALUE_MARGIN * trial.violation
        self._corners.append(((1 - VIOLATION_MARGIN) * trial.violation, value))

    def advance(self, system: System, terms: Terms, step: Step) -> float:
        self._first_violation = self._first_violation or max(step.here.violation, 1.0)
        if system.leaves:  # they may have moved alone, to a point that the filter bars
            here = barrier_value(step.here, terms.mu)
            self._corners = [own for own in self._corners if step.here.violation < own[0] or here < own[1]]
        self._priced = bool(system.leaves) and step.here.violation <= SMALL_VIOLATION * self._first_violation
        self._by_filter, longest = False, step.min_limit
        for alpha, trial in halvings(
            system, terms, Path.LINE, longest, min(self._shortest(step, terms), longest)
        ):
            length = alpha if self._enough(step, terms, alpha, trial) else 0.0
            if not length and alpha == longest and trial.violation >= step.here.violation:
                length = self._corrected(system, terms, step, trial)
            if length:
                if not self._minimises(step, terms, alpha):
                    self.forbid(step.here, terms)
                self._blocked = (self._blocked + 1) * self._by_filter
                if self._blocked >= BLOCKED_ITERATIONS and self._resets < MAX_RESETS:
                    self._blocked, self._resets = 0, self._resets + 1
                    self.reset()
                system.each(trials.advance, length)
                return length
        return 0.0

    def _corrected(self, system: System, terms: Terms, step: Step, trial: Trial) -> float:
        alpha = step.min_limit
        if not trial.violation:
            return 0.0
        for _ in range(MAX_CORRECTIONS):
            alpha, before = system.corrected_step(terms, alpha).min_limit, trial.violation
            (trial,) = system.each(trials.try_steps, terms, [alpha], Path.LINE)
            if math.isfinite(sum(trial)) and self._enough(step, terms, step.min_limit, trial):
                return alpha
            if not trial.violation <= 0.99 * before:
                break
        system.each(newton.drop_correction)
        return 0.0

    def _switch_length(self, step: Step, terms: Terms) -> float:
        """Beyond this length, the step promises more for the objective than the violation is worth."""
        fall, violation = -barrier_value(step.slope, terms.mu), step.here.violation
        if not fall > 0 or violation > SMALL_VIOLATION * self._first_violation:
            return math.inf
        return float(violation**VIOLATION_POWER / min(max(fall, 1e-100), 1e100) ** VALUE_POWER)

    def _minimises(self, step: Step, terms: Terms, alpha: float) -> bool:
        return alpha > self._switch_length(step, terms)

    def _shortest(self, step: Step, terms: Terms) -> float:
        fall = -barrier_value(step.slope, terms.mu)
        lengths = VIOLATION_MARGIN, VALUE_MARGIN * step.here.violation / fall if fall > 0 else math.inf
        return max(0.05 * min(*lengths, self._switch_length(step, terms)), 1e-14)

    def _enough(self, step: Step, terms: Terms, alpha: float, trial: Trial) -> bool:
        here, value = barrier_value(step.here, terms.mu), barrier_value(trial, terms.mu)
        if self._minimises(step, terms, alpha):
            falls = at_most(value, here + ARMIJO * alpha * barrier_value(step.slope, terms.mu))
        else:
            nearer = trial.violation < (1 - VIOLATION_MARGIN) * step.here.violation
            if self._priced:  # catching up removes violation at no merit of the step, so it must not buy much
                nearer &= value - here <= 10 * (abs(step.here.pull) + abs(step.here.push)) + NOISE * abs(here)
            falls = nearer or at_most(value, here - VALUE_MARGIN * step.here.violation)
        falls &= value - here <= MAX_RISE * max(abs(here), 10)
        falls &= trial.violation <= MAX_VIOLATION * self._first_violation
        if falls and self.accepts(trial, terms):
            return True
        self._by_filter = falls
        return False
