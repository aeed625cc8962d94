"""A few full steps on trust, for when the search keeps cutting them short (Chamberlain and others, 1982)."""

import math

from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.searches import Search, barrier_value, halvings
from scenarist.master.nonlinear.system import System
from scenarist.workers.nonlinear import blocks, trials
from scenarist.workers.nonlinear.replies import Step, Terms

STEPS, REDUCTION = 5, 0.9
REFERENCE = "watchdog"


def leap(system: System, log: Log, search: Search, terms: Terms, step: Step) -> bool:
    """Whether they end at a better point. If not, the iterate is as it was, but the step is lost."""
    start = step.here
    system.each(blocks.save, REFERENCE)
    for _ in range(STEPS):
        if not (
            found := next(halvings(system, terms, search.path, step.least_limit, step.least_limit / 8), None)
        ):
            break
        alpha, trial = found
        system.each(trials.advance, alpha)
        lower = barrier_value(trial, terms.mu) < barrier_value(start, terms.mu)
        if trial.violation <= (1.0 if lower else REDUCTION) * start.violation and search.accepts(
            trial, terms
        ):
            return True
        errors = system.upward(blocks.measure, terms)
        if not math.isfinite(errors.most_dual):
            break
        log.record("interior", errors.objective, errors.of_barrier_problem(0.0), terms.mu, None)
        step = system.newton_step(terms, search.path)
        if not math.isfinite(sum(step.slope) + step.least_limit):
            break
    system.each(blocks.recall, REFERENCE)
    return False
