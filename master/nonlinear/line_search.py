"""The interface of the line searches, and the backtracking that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, SearchPath, StepSummary
from scenarist.workers.nonlinear.trial_points import accept_step, try_steps

ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
MIN_STEP = 1e-12  # relative to the longest step
ROUNDING = 2e-15  # the relative difference between two values that counts as none
TRIALS_PER_ROUND_TRIP = 3  # step lengths that the scenarios test at once, after the first has failed


class LineSearch(Checkpointable, ABC):
    """A rule by which a step length is accepted."""

    path = SearchPath.LINE

    @abstractmethod
    def advance(self, system: BlockSystem, parameters: BarrierParameters, step: StepSummary) -> float:
        """Move along the search direction and return the step length, or stay and return zero."""

    def reset(self) -> None:
        """Forget what was learnt of the barrier problem, which has changed."""

    def admits(self, trial: MeritTerms, mu: float) -> bool:
        """Return whether the search could go on from a point that a watchdog or restoration has reached."""
        return True

    def exclude(self, trial: MeritTerms, mu: float) -> None:
        """Rule out a return to this point, from which the search has failed."""


class Trial(NamedTuple):
    """A step length, and the merit terms at its trial point."""

    alpha: float
    terms: MeritTerms


def halving_trials(
    system: BlockSystem, parameters: BarrierParameters, path: SearchPath, longest: float, shortest: float
) -> Iterator[Trial]:
    """Yield the trials at ever halved step lengths, leaving out those at which a function is not finite."""
    alpha = longest
    count = 1
    while alpha >= shortest:
        alphas = [alpha / 2**i for i in range(count)]
        for length, terms in zip(alphas, system.apply(try_steps, parameters, alphas, path), strict=True):
            if math.isfinite(sum(terms)):
                yield Trial(length, terms)
        alpha = alphas[-1] / 2
        if system.second_stage:
            count = TRIALS_PER_ROUND_TRIP


def backtrack(
    system: BlockSystem,
    parameters: BarrierParameters,
    path: SearchPath,
    longest: float,
    acceptable: Callable[[float, MeritTerms], bool],
) -> Trial | None:
    """Move to the first acceptable trial point and return it, or return None if there is none."""
    for trial in halving_trials(system, parameters, path, longest, MIN_STEP * longest):
        if acceptable(trial.alpha, trial.terms):
            system.apply(accept_step, trial.alpha)
            return trial if trial.alpha else None  # a step of length zero counts as a failure
    return None


def barrier_function(terms: MeritTerms, mu: float) -> float:
    """Return φ_μ, the objective of the barrier problem; or, given the terms' derivatives, its derivative."""
    return terms.cost + mu * terms.barrier


def at_most(value: float, limit: float) -> bool:
    """Return whether value ≤ limit, up to rounding."""
    return value <= limit + ROUNDING * abs(limit)
