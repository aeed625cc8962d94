"""Finishing on the active set, where bounds and complementarity hold exactly."""

import math

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.nonlinear.log import Log
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine
from scenarist.workers.nonlinear import active_set, blocks, newton

MAX_STEPS, MAX_SLOW, EXACT = 10, 2, 1e-5  # the last is relative to the tolerance
INTERIOR = "interior"


storable("Review", "objective link released most_error")(active_set.Review)


class Finish(Checkpointable):
    STORED = {
        "review": "_review",
        "forget": "_forget",
        "steps": "_steps",
        "previous": "_previous",
        "crossed": "_crossed",
        "slow": "_slow",
    }

    def __init__(self, system: System, log: Log) -> None:
        self._system, self._log = system, log
        self._review: active_set.Review | None = None  # of the present point, while it is under way
        self._forget, self._steps, self._previous, self._crossed, self._slow = False, 0, math.inf, 0, 0

    @property
    def under_way(self) -> bool:
        return self._review is not None

    def run(self, accuracy: float, ceiling: float, drifted: bool) -> Verdict | None:
        """After a Newton step with no barrier: a point within `accuracy`, or None with the iterate as it was.

        A wrong guess can end at another stationary point, so the objective must not pass `ceiling`. With no
        strict interior the multipliers have `drifted` far out; a second try then finds the least that fit.
        """
        system = self._system
        if not self.under_way:
            system.each(blocks.save, INTERIOR)
            system.each(active_set.note_approach)
            self._guess(False)
        while not (verdict := self._converge(accuracy, ceiling)):
            system.each(blocks.recall, INTERIOR)
            if self._forget or not drifted:
                break
            self._guess(True)
        self._review = None
        return verdict

    def _guess(self, forget: bool) -> None:
        self._system.each(active_set.guess, forget)
        self._system.share_link()
        self._forget, self._steps, self._previous, self._crossed, self._slow = forget, 0, math.inf, 0, 0
        self._review = self._system.upward(active_set.review)

    def _converge(self, accuracy: float, ceiling: float) -> Verdict | None:
        system, tol, review = self._system, self._log.progress.tol, self._review
        max_slow = MAX_SLOW * (2 if system.leaves else 1)
        while review and math.isfinite((error := review.max_error) + review.objective):
            falling = 0 < error <= self._previous / 2
            self._slow += not falling
            changing = self._slow <= max_slow and self._crossed + review.released > 0
            ended = self._steps == MAX_STEPS or not (falling or changing)
            if ended or error <= EXACT * tol:
                if review.objective <= ceiling and (verdict := examine(system, tol)).residual <= accuracy:
                    return verdict
                if ended:
                    break
            system.condense(newton.condense, active_set.NO_BARRIER)
            self._previous, self._crossed = error, system.expand(active_set.take_full_step)
            system.share_link()
            self._steps, review = self._steps + 1, system.upward(active_set.review)
            self._review = review
            if math.isfinite(review.max_error + review.objective):
                self._log.record(system, "active set", review.objective, review.max_error, 0.0)
        return None
