"""Chooses a decision by cut sampling (Shanbhag, 2005, section 2.3, after Dantzig and Infanger, 1995).

Each iteration makes one cut from a fresh sample, and lowers it by β standard errors. The bounds that follow
are approximate, so they only decide when to stop.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.sampling.draws import Draws
from scenarist.master.twostage.cuts import Cuts
from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped import Start, UnboundedRay, falls_forever
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.rounds import Round, Rounds
from scenarist.master.twostage.sparse_master import SparseMaster
from scenarist.problems.arrays import Floats
from scenarist.workers import tolerances
from scenarist.workers.solvers.solution import Solution
from scenarist.workers.twostage.partition import Partition

BATCHES = 8  # independent parts of each sample, from which its standard error comes
CRITICAL = 1.96
FINALISTS = 6
FARTHEST = 1e9


@dataclass(frozen=True)
class _Trial:
    x: Floats
    value: float  # the objective in one sample ...
    variance: float  # ... and the variance of that mean


class CutSampling:
    def __init__(self, draws: Draws, feasible: FeasibleSet, progress: Progress, record: Callable[..., None]):
        self._draws, self._feasible, self._progress, self._record = draws, feasible, progress, record
        self._first = draws.model.first
        self._integer = bool(self._first.integer.any())

    def decide(self, start: Start, size: int, tol: float) -> Floats:
        """Cuts of earlier calls are not kept: they are too noisy for a larger sample's purpose."""
        assert start.x is not None
        progress, options, first = self._progress, self._progress.options, self._first
        self._cuts, self._errors = Cuts(first.n, 1), np.empty(0)
        self._master = SparseMaster(first, self._cuts, self._feasible)
        self._radius = start.radius * max(1.0, float(np.abs(start.x).mean()))
        halfway, trials = 0.5 * (time.monotonic() + progress.deadline), list[_Trial]()
        x, resampling = self._feasible.nearest(start.x, integral=True) if self._integer else start.x, False
        for iteration in range(50 + 10 * first.n):
            last = len(progress.history) + 1 == options.max_iterations or time.monotonic() > halfway
            if last and (trials or options.max_iterations):  # leave room for the interval
                break
            epsilon = options.inexact * options.epsilon * options.epsilon_decay**-iteration
            round, trial, added = self._sample(x, size, epsilon * progress.size(start.value))
            if trial is None:
                trials = [kept for kept in trials if self._feasible.admits(kept.x) and kept.x is not x]
                x, resampling = self._feasible.nearest(x, integral=self._integer), False
                self._record(samples=size)
                continue
            # A fresh estimate replaces the one that made this point the best, which is biased low.
            trials = [kept for kept in trials if kept.x is not x] + [trial]
            best, whole = min(trials, key=lambda own: own.value), self._minimise(None)
            lower, t = self._test(best, whole, tol * progress.size(best.value))
            self._record(samples=size, optimality_cuts=added, estimates=(lower, best.value), t_statistic=t)
            if t <= CRITICAL and resampling and best is trial:
                break
            resampling = t <= CRITICAL
            x = best.x if resampling else self._next_point(round, trial, best, whole)
        return self._best_of(trials, size) if trials else x

    def _sample(self, x: Floats, size: int, epsilon: float) -> tuple[Round, _Trial | None, int]:
        """Solve a fresh sample at x, and add its cut. There is no trial if x is infeasible."""
        batches = min(BATCHES, size)
        round = self._solve(self._load(x, size, batches), x, epsilon)
        if round.feasibility_cuts:
            return round, None, 0
        variance = float(np.var(batches * round.lower, ddof=1)) / batches if batches > 1 else 0.0
        level = self._offset + round.lower.sum() - self._progress.options.beta * math.sqrt(variance)
        added = self._cuts.add(replace(round, lower=np.array([level]), slopes=round.slopes.sum(axis=0)[None]))
        self._errors = np.append(self._errors, [math.sqrt(variance)] * added)
        return round, _Trial(x, self._first.objective(x) + self._offset + round.upper, variance), added

    def _load(self, x: Floats, size: int, batches: int) -> Rounds:
        model = self._draws.over(self._draws.fresh(size, batches), x)
        self._rounds = Rounds(model, Partition.of(model, batches), self._draws.pool, self._progress)
        self._offset = model.offset
        return self._rounds

    def _solve(self, rounds: Rounds, x: Floats, epsilon: float) -> Round:
        round = rounds.evaluate(x, epsilon)
        self._draws.solves += round.solves
        self._draws.work += round.work
        if not self._feasible.add(x, round.feasibility_cuts):
            if round.unbounded is not None:
                raise Stop("unbounded", "The second-stage cost has no limit in some outcomes of the law.")
            if round.failed is not None:
                raise Stop("stalled", f"No solver could solve scenario {round.failed} of a sample.")
        return round

    def _minimise(self, box: tuple[Floats, Floats] | None) -> Solution:
        found = self._master.minimise(box, self._progress.deadline)
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        if found.outcome not in ("optimal", "unbounded"):
            raise Stop("stalled", "No solver could solve the master problem.")
        return found

    def _test(self, best: _Trial, whole: Solution, tolerance: float) -> tuple[float, float]:
        """The probabilistic lower bound, and by how many standard errors the upper one exceeds it.

        The lowering of the cuts is added back first: left in, it would keep the statistic near β.
        """
        if whole.outcome == "unbounded":
            return -math.inf, math.inf
        weights, lower = self._master.cut_weights(whole), whole.value
        if self._integer:
            self._whole = self._master.minimise_integer(tolerance, self._progress.deadline)
            lower = max(lower, self._whole.bound)
        excess = best.value - lower - self._progress.options.beta * float(weights @ self._errors) - tolerance
        error = math.sqrt(best.variance + float(weights**2 @ self._errors**2))
        return lower, excess / error if error else math.copysign(math.inf, excess)

    def _next_point(self, round: Round, trial: _Trial, best: _Trial, whole: Solution) -> Floats:
        first, centre = self._first, best.x
        noise = CRITICAL * math.sqrt(trial.variance + best.variance)
        self._radius *= 2 if best is trial else 0.7 if trial.value > best.value + noise else 1
        if whole.outcome == "unbounded":
            direction = whole.x[: first.n] / np.abs(whole.x[: first.n]).max()
            if falls_forever(first, self._rounds, direction) or self._radius > FARTHEST:
                raise UnboundedRay
            if self._integer:
                self._radius *= 2
                return self._feasible.nearest(centre + self._radius * direction, integral=True)
        elif self._integer:
            if self._whole.outcome != "optimal":
                return self._feasible.nearest(centre, integral=True)
            return self._whole.x[: first.n]
        while True:
            box = (
                np.maximum(first.lower, centre - self._radius),
                np.minimum(first.upper, centre + self._radius),
            )
            step = self._minimise(box)
            # Widen a box that holds little of the decrease that the model promises.
            here = first.objective(centre) + self._cuts.levels(centre)[1][0]
            wanted = 0.2 * (here - whole.value) if whole.outcome == "optimal" else noise
            if here - step.value >= min(wanted, 2 * noise) - tolerances.SOLVER or self._radius > FARTHEST:
                return step.x[: first.n]
            self._radius *= 2

    def _best_of(self, trials: list[_Trial], size: int) -> Floats:
        """The points of least estimated cost are compared again, in one sample that they share."""
        finalists = [trial.x for trial in sorted(trials, key=lambda own: own.value)[:FINALISTS]]
        rounds = self._load(finalists[0], size, 1)
        values = [self._first.objective(x) + self._solve(rounds, x, 0.0).upper for x in finalists]
        return finalists[int(np.argmin(values))]
