"""Chooses a decision by cut sampling (Shanbhag, 2005, section 2.3, after Dantzig and Infanger, 1995).

Each iteration makes one cut from a fresh sample, and lowers it by β standard errors. The bounds that follow
are approximate, so they only decide when to stop.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.cuts import Cuts
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped.loop import is_descent_ray
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.master.twostage.lshaped.sparse_master import SparseMaster
from scenarist.master.twostage.lshaped.stabilisation import UnboundedRay
from scenarist.master.twostage.lshaped.start import Start
from scenarist.master.twostage.sampling.draws import UNBOUNDED_OUTCOMES, Draws
from scenarist.problems.core.arrays import Floats
from scenarist.workers.solvers.solution import Solution
from scenarist.workers.twostage.partition import Partition

BATCHES = 8  # independent parts of each sample, from which its standard error comes
CRITICAL = 1.96
FARTHEST = 1e6


@storable("SampledTrial", "x value error")
@dataclass(frozen=True)
class SampledTrial:
    """A feasible point, with its objective in one sample and the standard error of that."""

    x: Floats
    value: float
    error: float


class CutSampling(Checkpointable):
    """One search, with samples of one size."""

    STORED = {
        "cuts": "_cuts",
        "errors": "_errors",
        "trials": "_trials",
        "radius": "_radius",
        "x": "_x",
        "resampling": "_resampling",
        "iterations": "_iterations",
        "settled": "_settled",
    }

    def __init__(self, draws: Draws, feasible: FeasibleSet, progress: Progress, size: int) -> None:
        self._draws, self._feasible, self._progress, self._size = draws, feasible, progress, size
        self._first = first = draws.model.first
        self._integer = bool(first.integer.any())
        self._cuts, self._errors = Cuts(first.n, 1), list[float]()  # a standard error per cut
        self._master = SparseMaster(first, self._cuts, feasible)
        self._trials: list[SampledTrial] = []
        self._integer_point: Floats | None = None  # the last integer master's solution
        self._iterations, self._resampling, self._settled = 0, False, False

    def decide(self, start: Start, tol: float, end_iteration: Callable[..., None]) -> Floats:
        assert start.x is not None
        progress = self._progress
        halfway = time.monotonic() + 0.5 * progress.seconds_left_or_stop()
        if not self._iterations:
            self._radius = start.radius * max(1.0, float(np.abs(start.x).mean()))
            self._x = self._feasible.nearest(start.x, integral=True) if self._integer else start.x
        while not self._settled and self._iterations < 50 + 10 * self._first.n:
            last = len(progress.history) + 1 == progress.options.max_iterations
            if last or (self._trials and time.monotonic() > halfway):
                break  # leaving room for the interval
            end_iteration(samples=self._size, **self._iterate(progress.gap_scale(start.value), tol))
        return min(self._trials, key=lambda own: own.value).x if self._trials else self._x

    def _iterate(self, size: float, tol: float) -> dict[str, Any]:
        """Returns facts for the history. `size` is that of the objective."""
        progress, options, feasible, x = self._progress, self._progress.options, self._feasible, self._x
        epsilon = options.inexact * options.epsilon * options.epsilon_decay**-self._iterations
        cuts, trial = len(self._cuts), self._sample(x, epsilon * size)
        self._iterations += 1
        # A fresh estimate replaces the one that made a point the best, which is biased low.
        self._trials = [kept for kept in self._trials if kept.x is not x and feasible.admits(kept.x)]
        if trial is None:
            self._x, self._resampling = feasible.nearest(x, integral=self._integer), False
            return {}
        self._trials.append(trial)
        best, whole = min(self._trials, key=lambda own: own.value), self._minimise(None)
        lower, t = self._test(best, whole, tol * progress.gap_scale(best.value))
        self._settled, self._resampling = t <= CRITICAL and self._resampling and best is trial, t <= CRITICAL
        self._x = best.x if self._resampling else self._next_point(trial, best, whole)
        return {"optimality_cuts": len(self._cuts) - cuts, "estimates": (lower, best.value), "t_statistic": t}

    def _sample(self, x: Floats, epsilon: float) -> SampledTrial | None:
        """Solve a fresh sample at x, and add its cut. None if x is infeasible."""
        draws, batches = self._draws, min(BATCHES, self._size)
        model = draws.over(draws.fresh(self._size, batches), x)
        self._rounds = RecourseOracle(model, Partition.of(model, batches), draws.pool, self._progress)
        round = self._rounds.evaluate(x, epsilon)
        draws.solves, draws.work = draws.solves + round.solves, draws.work + round.work
        if self._feasible.add(x, round.feasibility_cuts):
            return None
        if round.unbounded is not None:
            raise Stop("unbounded", UNBOUNDED_OUTCOMES)
        if round.failed is not None:
            raise Stop("stalled", f"No solver could solve scenario {round.failed} of a sample.")
        error = float(np.std(round.lower, ddof=1)) * math.sqrt(batches) if batches > 1 else 0.0
        level = model.offset + round.lower.sum() - self._progress.options.beta * error
        cut = replace(round, lower=np.array([level]), slopes=round.slopes.sum(axis=0)[None])
        self._errors += [error] * self._cuts.add(cut)
        return SampledTrial(x, model.first.objective(x) + round.upper, error)

    def _minimise(self, box: tuple[Floats, Floats] | None) -> Solution:
        found = self._master.minimise(box, self._progress.deadline)
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        if found.outcome not in ("optimal", "unbounded"):
            raise Stop("stalled", "No solver could solve the master problem.")
        return found

    def _test(self, best: SampledTrial, whole: Solution, tolerance: float) -> tuple[float, float]:
        """The probabilistic lower bound, and by how many standard errors the upper one exceeds it.

        The lowering of the cuts is added back first: left in, it would keep the statistic near β.
        """
        self._integer_point = None
        if whole.outcome == "unbounded":
            return -math.inf, math.inf
        errors, lower = self._master.cut_weights(whole) * self._errors, whole.value
        if self._integer:
            found = self._master.minimise_integer(tolerance, self._progress.deadline)
            if found.outcome == "optimal":
                self._integer_point, lower = found.x[: self._first.n], max(lower, found.bound)
        excess = best.value - lower - self._progress.options.beta * float(errors.sum()) - tolerance
        error = math.hypot(best.error, *errors)
        return lower, excess / error if error else math.copysign(math.inf, excess)

    def _next_point(self, trial: SampledTrial, best: SampledTrial, whole: Solution) -> Floats:
        """The master's minimum within a box around the best point, which keeps early masters bounded."""
        first, centre = self._first, best.x
        noise = CRITICAL * math.hypot(trial.error, best.error)
        self._radius *= 2 if best is trial else 0.7 if trial.value > best.value + noise else 1.2
        if whole.outcome == "unbounded":
            direction = whole.x[: first.n] / np.abs(whole.x[: first.n]).max()
            if self._radius > FARTHEST or is_descent_ray(first, self._rounds, direction):
                raise UnboundedRay(direction)
        if self._integer_point is not None:
            return self._integer_point
        box = np.maximum(first.lower, centre - self._radius), np.minimum(first.upper, centre + self._radius)
        x = self._minimise(box).x[: first.n]
        return self._feasible.nearest(x, integral=True) if self._integer else x
