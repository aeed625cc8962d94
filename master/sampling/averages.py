"""Sample-average problems: to choose a decision, and to bound how far it is from optimal."""

import math
import time

import numpy as np

from scenarist.master.sampling.draws import Draws
from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped import Start, UnboundedRay
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.start import lshaped_on, starting_point
from scenarist.problems.arrays import Floats
from scenarist.problems.twostage.model import Model


class Breached(Exception):
    """The decision at hand is infeasible in some outcome. The feasible set has been cut accordingly."""


class Averages:
    """All solves share their feasibility cuts, which hold for the whole law."""

    def __init__(self, draws: Draws, feasible: FeasibleSet, progress: Progress) -> None:
        self._draws, self._feasible, self._progress = draws, feasible, progress

    def decide(self, start: Start, size: int, tol: float) -> Floats:
        """The best decision for a fresh sample, or the best found in half of the time left."""
        assert start.x is not None
        model = self._draws.over(self._draws.fresh(size), start.x)
        run = self._progress.child(min(tol, 0.1 / size), share=0.5)  # the sample itself errs by about 1/size
        if start.regret == math.inf:
            start = starting_point(model, self._draws.pool, run, start)
        self._solve(model, start, run)
        if run.best.x is None:
            raise Stop("time_limit")
        return run.best.x

    def whole(self, start: Start, tol: float) -> Progress:
        """The run that solves all the scenarios."""
        run = self._progress.child(tol)
        try:
            self._solve(self._draws.model, start, run)
        except UnboundedRay as ray:
            raise Stop("unbounded", ray.message) from None
        return run

    def regrets(self, start: Start, size: int, count: int, tol: float) -> Floats:
        """In each of `count` fresh samples, a bound on how much the best decision gains over start.x.

        Their expectation is at least the true gain (Mak, Morton and Wood, 1999). Both costs come from the
        same scenarios, so most of the noise cancels.
        """
        assert start.x is not None
        regrets = np.full(count, np.inf)
        for i in range(count):
            run = self._progress.child(tol, share=min(1.2 / (count - i), 0.95))
            try:
                self._solve(self._draws.over(self._draws.fresh(size), start.x), start, run)
            except UnboundedRay:
                break
            if not self._feasible.admits(start.x) or (run.history and run.history[0].feasibility_cuts):
                raise Breached
            if not run.history or run.lower == -math.inf:
                break
            regrets[i] = max(run.history[0].upper_bound - run.lower, 0.0)
        return regrets

    def _solve(self, model: Model, start: Start, run: Progress) -> None:
        try:
            lshaped_on(model, self._progress.options.cuts, self._draws.pool, run, self._feasible).run(start)
        except Stop as stop:
            near_enough = stop.status == "stalled" and run.gap <= 0.5 * self._progress.tol
            out_of_its_time = stop.status == "time_limit" and time.monotonic() < self._progress.deadline
            if not (stop.status == "solved" or near_enough or out_of_its_time):
                raise
        finally:
            self._draws.solves += sum(entry.solves for entry in run.history)
            self._draws.work += sum(entry.work for entry in run.history)
