"""Sample-average problems: to choose a decision, and to bound how far it is from optimal."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.loop import is_descent_ray
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.master.twostage.lshaped.solve import run_lshaped, starting_point
from scenarist.master.twostage.lshaped.stabilisation import UnboundedRay
from scenarist.master.twostage.lshaped.start import Start
from scenarist.master.twostage.sampling.draws import Breached, Draws
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.twostage.partition import Partition

CONFIRMATIONS = 20


class Averages:
    """All solves share their feasibility cuts, which hold for the whole law."""

    def __init__(self, draws: Draws, feasible: FeasibleSet, progress: Progress) -> None:
        self._draws, self._feasible, self._progress = draws, feasible, progress

    def decide(self, start: Start, size: int, tol: float, rounds: int | None = None) -> Floats:
        """The best decision for a fresh sample, or the best within these rounds or half of the time."""
        assert start.x is not None
        model = self._draws.over(self._draws.fresh(size), start.x)
        halfway = time.monotonic() + 0.5 * self._progress.seconds_left_or_stop()
        run = self._progress.for_subproblem(min(tol, 0.1 / size))  # the sample itself errs by about 1/size
        run.callback = lambda entry: (
            run.incumbent.x is not None
            and (entry.iteration >= (rounds or math.inf) or time.monotonic() > halfway)
        )
        run.resume(model.scenarios, model.offset)
        if start.optimality_gap == math.inf:
            start = starting_point(model, self._draws.pool, run, start)
        self._solve(model, start, run)
        assert run.incumbent.x is not None
        return run.incumbent.x

    def whole(self, start: Start, tol: float) -> Progress:
        """The run that solves all the scenarios."""
        run = self._progress.for_subproblem(tol)
        run.resume("whole")
        try:
            self._solve(self._draws.model, start, run)
        except UnboundedRay as ray:
            raise Stop("unbounded", ray.message) from None
        return run

    def replicate(self, start: Start, size: int, count: int, tol: float) -> tuple[Floats, Floats] | None:
        """In each of `count` fresh samples, the cost of start.x and a lower bound on the optimum.

        The expected difference is at least the true regret of x (Mak, Morton and Wood, 1999). Both terms
        come from the same scenarios, so most of the noise cancels. None if some sample gave no bound.
        """
        costs, bounds = np.empty((2, count))
        start = replace(
            start, optimality_gap=tol
        )  # which keeps the first round, the cost of x, that accurate
        assert start.x is not None
        for i in range(count):
            run = self._progress.for_subproblem(tol, share=min(1.2 / (count - i), 0.95))
            model = self._draws.over(self._draws.fresh(size), start.x)
            run.resume(model.scenarios, model.offset, start.x)
            with suppress(UnboundedRay):
                self._solve(model, start, run)
            if not self._feasible.admits(start.x) or (run.history and run.history[0].feasibility_cuts):
                raise Breached
            if not run.history or run.lower_bound == -math.inf:
                return None
            costs[i], bounds[i] = run.history[0].upper_bound, run.lower_bound
        return costs, np.minimum(bounds, costs)

    def confirms(self, direction: Floats, size: int) -> bool:
        """Whether a ray is one of descent in fresh samples too. A flat one passes each by chance."""
        draws = self._draws
        models = (replace(draws.model, scenarios=draws.fresh(size)) for _ in range(CONFIRMATIONS))
        rounds = (
            RecourseOracle(model, Partition.of(model, 1), draws.pool, self._progress) for model in models
        )
        return all(is_descent_ray(draws.model.first, own, direction) for own in rounds)

    def _solve(self, model: Model, start: Start, run: Progress) -> None:
        try:
            run_lshaped(model, start, self._progress.options.cuts, self._draws.pool, run, self._feasible)
        except Stop as stop:
            width, allowed = (
                run.incumbent.value - run.lower_bound,
                self._progress.tolerance(run.incumbent.value),
            )
            near_enough = stop.status == "stalled" and width < 0.5 * allowed
            out_of_its_time = stop.status == "time_limit" and time.monotonic() < self._progress.deadline
            if not (stop.status in ("solved", "interrupted") or near_enough or out_of_its_time):
                raise
        finally:
            self._draws.solves += sum(entry.solves for entry in run.history)
            self._draws.work += sum(entry.work for entry in run.history)
