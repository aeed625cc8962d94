"""Finishing on the active set, where bounds and complementarity hold exactly."""

import math

from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine
from scenarist.workers.nonlinear import active_set, blocks, newton

MOST_STEPS, EXACT = 10, 1e-5  # the last is relative to the tolerance
INTERIOR = "interior"


def finish(system: System, log: Log, accuracy: float, forget: bool) -> Verdict | None:
    """A point whose residual is within `accuracy`; or None, with the iterate as it was.

    If `forget`, the multipliers are found afresh, which gives the least ones where they are not unique.
    """
    tol, previous, crossed, slow = log.progress.tol, math.inf, 0, 0
    system.each(blocks.save, INTERIOR)
    system.each(active_set.guess, forget)
    for done in range(MOST_STEPS + 1):
        review = system.upward(active_set.review)
        error, changed = review.most_error, crossed + review.released
        if not math.isfinite(error + review.objective):
            break
        if done:
            log.record("active set", review.objective, error, 0.0)
        slow += error > previous / 2
        if error <= EXACT * tol or (not changed and error > previous / 2) or slow > 2 or done == MOST_STEPS:
            if (verdict := examine(system, tol)).residual <= accuracy:
                return verdict
            if error > previous / 2 or not error:
                break
        system.condense(newton.condense, active_set.NO_BARRIER)
        previous, crossed = error, system.expand(active_set.take_full_step)
    system.each(blocks.recall, INTERIOR)
    return None
