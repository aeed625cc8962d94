"""Finishing on the active set, where bounds and complementarity hold exactly."""

import math

from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine
from scenarist.workers.nonlinear import active_set, blocks, newton

MOST_STEPS, MOST_SLOW, EXACT = 10, 2, 1e-5  # the last is relative to the tolerance
INTERIOR = "interior"


def finish(system: System, log: Log, accuracy: float, ceiling: float, drifted: bool) -> Verdict | None:
    """After a Newton step with no barrier: a point within `accuracy`, or None with the iterate as it was.

    A wrong guess can end at another stationary point, so the objective must not pass `ceiling`. With no
    strict interior the multipliers have `drifted` far out; a second try then finds the least ones that fit.
    """
    system.each(blocks.save, INTERIOR)
    for forget in (False, True)[: 1 + drifted]:
        system.each(active_set.guess, forget)
        if verdict := _converge(system, log, accuracy, ceiling):
            return verdict
        system.each(blocks.recall, INTERIOR)
    return None


def _converge(system: System, log: Log, accuracy: float, ceiling: float) -> Verdict | None:
    tol, previous, crossed, slow = log.progress.tol, math.inf, 0, 0
    most_slow = MOST_SLOW * (2 if system.leaves else 1)
    for done in range(MOST_STEPS + 1):
        review = system.upward(active_set.review)
        error = review.most_error
        if not math.isfinite(error + review.objective):
            break
        if done:
            log.record("active set", review.objective, error, 0.0)
        falling = 0 < error <= previous / 2
        slow += not falling
        ended = done == MOST_STEPS or (not falling and (slow > most_slow or not crossed + review.released))
        if ended or error <= EXACT * tol:
            if review.objective <= ceiling and (verdict := examine(system, tol)).residual <= accuracy:
                return verdict
            if ended:
                break
        system.condense(newton.condense, active_set.NO_BARRIER)
        previous, crossed = error, system.expand(active_set.take_full_step)
    return None
