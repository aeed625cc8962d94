"""Backtracking on merit functions. Each is a linear combination of the terms of a trial point."""

import math
from collections.abc import Callable, Iterator

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.system import System
from scenarist.workers.nonlinear import trials
from scenarist.workers.nonlinear.replies import Path, Step, Terms, Trial

ARMIJO, SHORTEST, NOISE = 1e-4, 1e-12, 2e-15
PER_TRIP = 3  # step lengths that leaves test at once, after the first has failed
MAX_WEIGHT = 1e14


def halvings(
    system: System, terms: Terms, path: Path, alpha: float, shortest: float
) -> Iterator[tuple[float, Trial]]:
    """Step lengths from `alpha` down with their trial points, leaving out those that cannot be evaluated."""
    count = 1
    while alpha >= shortest:
        alphas = [alpha / 2**i for i in range(count)]
        for own, trial in zip(alphas, system.each(trials.try_steps, terms, alphas, path), strict=True):
            if math.isfinite(sum(trial)):
                yield own, trial
        alpha, count = alphas[-1] / 2, PER_TRIP if system.leaves else 1


def backtrack(
    system: System, terms: Terms, path: Path, longest: float, enough: Callable[[float, Trial], bool]
) -> float:
    """Moves by the first step length that is enough, and returns it; or returns zero."""
    for alpha, trial in halvings(system, terms, path, longest, SHORTEST * longest):
        if enough(alpha, trial):
            system.each(trials.advance, alpha)
            return alpha
    return 0.0


def barrier_value(trial: Trial, mu: float) -> float:
    return trial.cost + mu * trial.barrier


def at_most(value: float, limit: float) -> bool:
    return value <= limit + NOISE * abs(limit)


class Search(Checkpointable):
    path = Path.LINE

    def advance(self, system: System, terms: Terms, step: Step) -> float:
        """Moves along the step, and returns its length; or returns zero."""
        raise NotImplementedError

    def reset(self) -> None:
        """The barrier problem has changed."""

    def accepts(self, trial: Trial, terms: Terms) -> bool:
        """Whether restoration may end at this point."""
        return True

    def forbid(self, trial: Trial, terms: Terms) -> None:
        """The search failed at this point."""


class Merit(Search):
    """base + weight × penalty, where the weight rises until the step descends."""

    MIN_WEIGHT = 1e-2
    STORED = {"weight": "weight"}

    def __init__(self) -> None:
        self.weight = self.MIN_WEIGHT

    def base(self, trial: Trial, mu: float, alpha: float) -> float:
        raise NotImplementedError

    def base_slope(self, step: Step, mu: float) -> float:
        return self.base(step.slope, mu, 0.0)

    def penalty(self, trial: Trial, mu: float) -> float:
        return trial.squares / 2

    def needed_weight(self, step: Step, mu: float) -> float:
        """Makes the slope at most −½Δv'HΔv − ½ weight ‖c‖²."""
        fall = -self.penalty(step.slope, mu)
        curvature = -(barrier_value(step.slope, mu) + step.slope.pull + step.slope.push)
        return 2 * (self.base_slope(step, mu) + max(curvature, 0) / 2) / fall if fall > 0 else 0.0

    def value(self, trial: Trial, mu: float, alpha: float) -> float:
        return self.base(trial, mu, alpha) + self.weight * self.penalty(trial, mu)

    def slope(self, step: Step, mu: float) -> float:
        return self.base_slope(step, mu) + self.weight * self.penalty(step.slope, mu)

    def advance(self, system: System, terms: Terms, step: Step) -> float:
        mu, needed = terms.mu, max(self.needed_weight(step, terms.mu), self.MIN_WEIGHT)
        # A weight that one poor iterate needed would otherwise shorten every later step.
        self.weight = min(max(2 * needed if needed > self.weight else needed, self.weight / 4), MAX_WEIGHT)
        here, slope = self.value(step.here, mu, 0.0), min(self.slope(step, mu), 0.0)
        max_violation = 1e4 * max(step.here.violation, 1.0)

        def enough(alpha: float, trial: Trial) -> bool:
            falls = at_most(self.value(trial, mu, alpha), here + ARMIJO * alpha * slope)
            return falls and trial.violation <= max_violation

        return backtrack(system, terms, self.path, step.min_limit, enough)


class Lagrangian(Merit):
    """The augmented Lagrangian, searched in the multipliers too (Shanbhag, 2005, equation 3.25)."""

    def base(self, trial: Trial, mu: float, alpha: float) -> float:
        return barrier_value(trial, mu) + trial.pull + alpha * trial.push

    def base_slope(self, step: Step, mu: float) -> float:
        return super().base_slope(step, mu) + step.here.push


class Luksan(Merit):
    """The augmented Lagrangian at the new multipliers (Lukšan, Matonoha and Vlček, 2010)."""

    def base(self, trial: Trial, mu: float, alpha: float) -> float:
        return barrier_value(trial, mu) + trial.pull + trial.push


class Centrality(Merit):
    """ℓ + weight × Φ, where Φ = ½‖c‖² + d'z − μ Σ ln dz has slope −D (Argáez, 1997)."""

    path, MARGIN = Path.COMMON, 2.0

    def base(self, trial: Trial, mu: float, alpha: float) -> float:
        return trial.cost + trial.pull - trial.products

    def penalty(self, trial: Trial, mu: float) -> float:
        return trial.squares / 2 + trial.products - mu * trial.logarithms

    def needed_weight(self, step: Step, mu: float) -> float:
        distance = -self.penalty(step.slope, mu)
        return max(self.base_slope(step, mu) / distance if distance > 0 else 0.0, -1.0) + self.MARGIN


def curvilinear(system: System, terms: Terms, step: Step) -> float:
    """Searches the augmented Lagrangian along v + α²Δv + αu (Shanbhag, 2005, section 3.2.5).

    If it returns zero, the factorisation has changed and the step must be found again.
    """
    bend, merit, mu = system.bend(terms), Lagrangian(), terms.mu
    if not bend.curvature < 0:
        return 0.0
    merit.weight = min(max(1.0, merit.needed_weight(step, mu)), MAX_WEIGHT)
    here, first = merit.value(step.here, mu, 0.0), min(merit.base(bend.slope, mu, 0.0), 0.0)
    second = bend.curvature / 2 + min(merit.slope(step, mu), 0.0)

    def enough(alpha: float, trial: Trial) -> bool:
        fall = -(alpha * first + alpha**2 * second) / 4
        return fall > 100 * NOISE * abs(here) and merit.value(trial, mu, alpha**2) <= here - fall

    return backtrack(system, terms, Path.CURVE, bend.min_limit, enough)
