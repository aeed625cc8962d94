"""Chooses a decision by cut sampling (Shanbhag, 2005, section 2.3, after Dantzig and Infanger, 1995).

Each iteration makes one cut from a fresh sample, and lowers it by β standard errors. The bounds that follow
are approximate, so they only decide when to stop.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.sampling.draws import UNBOUNDED_OUTCOMES, Draws
from scenarist.master.twostage import dense_master
from scenarist.master.twostage.cuts import Cuts
from scenarist.master.twostage.feasible_set import FeasibleSet
from scenarist.master.twostage.lshaped import Start, falls_forever
from scenarist.master.twostage.progress import Progress, Stop
from scenarist.master.twostage.rounds import Round, Rounds
from scenarist.master.twostage.sparse_master import SparseMaster
from scenarist.master.twostage.trust_region import UnboundedRay
from scenarist.problems.arrays import Floats
from scenarist.workers.solvers.solution import Solution
from scenarist.workers.twostage.partition import Partition

BATCHES = 8  # independent parts of each sample, from which its standard error comes
CRITICAL = 1.96
FINALISTS = 4
FARTHEST = 1e6


@dataclass(frozen=True)
class _Trial:
    """A feasible point, with its objective in one sample and the standard error of that."""

    round: Round
    value: float
    error: float

    @property
    def x(self) -> Floats:
        return self.round.x


class CutSampling:
    """One search, with samples of one size."""

    def __init__(self, draws: Draws, feasible: FeasibleSet, progress: Progress, size: int) -> None:
        self._draws, self._feasible, self._progress, self._size = draws, feasible, progress, size
        self._first = first = draws.model.first
        self._integer = bool(first.integer.any())
        self._cuts, self._sources = Cuts(first.n, 1), list[_Trial]()  # where each cut came from
        self._master = SparseMaster(first, self._cuts, feasible)
        self._trials: list[_Trial] = []
        self._proposals: list[Floats] = []  # what the last master suggests

    def decide(self, start: Start, tol: float, end_iteration: Callable[..., None]) -> Floats:
        assert start.x is not None
        progress, options, feasible = self._progress, self._progress.options, self._feasible
        halfway = time.monotonic() + 0.5 * progress.seconds_left()
        self._radius = start.radius * max(1.0, float(np.abs(start.x).mean()))
        x, resampling = feasible.nearest(start.x, integral=True) if self._integer else start.x, False
        for iteration in range(50 + 10 * self._first.n):
            if len(progress.history) + 1 == options.max_iterations or (
                self._trials and time.monotonic() > halfway
            ):
                break  # leaving room for the interval
            epsilon = options.inexact * options.epsilon * options.epsilon_decay**-iteration
            cuts, trial = len(self._cuts), self._sample(x, epsilon * progress.size(start.value))
            # A fresh estimate replaces the one that made a point the best, which is biased low.
            self._trials = [kept for kept in self._trials if kept.x is not x and feasible.admits(kept.x)]
            if trial is None:
                x, resampling = feasible.nearest(x, integral=self._integer), False
                end_iteration(samples=self._size)
                continue
            self._trials.append(trial)
            best, whole = min(self._trials, key=lambda own: own.value), self._minimise(None)
            lower, t = self._test(best, whole, tol * progress.size(best.value))
            facts = {
                "optimality_cuts": len(self._cuts) - cuts,
                "estimates": (lower, best.value),
                "t_statistic": t,
            }
            end_iteration(samples=self._size, **facts)
            if t <= CRITICAL and resampling and best is trial:
                break
            resampling = t <= CRITICAL
            x = best.x if resampling else self._next_point(trial, best, whole)
        return self._winner() if self._trials else x

    def _sample(self, x: Floats, epsilon: float) -> _Trial | None:
        """Solve a fresh sample at x, and add its cut. None if x is infeasible."""
        batches = min(BATCHES, self._size)
        offset = self._load(x, batches)
        round = self._solve(x, epsilon)
        if round.feasibility_cuts:
            return None
        error = float(np.std(round.lower, ddof=1)) * math.sqrt(batches) if batches > 1 else 0.0
        trial = _Trial(round, self._first.objective(x) + offset + round.upper, error)
        level = offset + round.lower.sum() - self._progress.options.beta * error
        cut = replace(round, lower=np.array([level]), slopes=round.slopes.sum(axis=0)[None])
        self._sources += [trial] * self._cuts.add(cut)
        return trial

    def _load(self, x: Floats, batches: int) -> float:
        """Give the workers a fresh sample. Returns what its rounds leave out of the recourse."""
        model = self._draws.over(self._draws.fresh(self._size, batches), x)
        self._rounds = Rounds(model, Partition.of(model, batches), self._draws.pool, self._progress)
        return model.offset

    def _solve(self, x: Floats, epsilon: float) -> Round:
        round = self._rounds.evaluate(x, epsilon)
        self._draws.solves += round.solves
        self._draws.work += round.work
        if not self._feasible.add(x, round.feasibility_cuts):
            if round.unbounded is not None:
                raise Stop("unbounded", UNBOUNDED_OUTCOMES)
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
        self._proposals, n = [], self._first.n
        if whole.outcome == "unbounded":
            return -math.inf, math.inf
        weights, lower = self._master.cut_weights(whole).clip(0), whole.value
        if not self._integer:
            # Under these weights the cuts' slopes balance, so this blend of their points is near optimal.
            self._proposals = [whole.x[:n], weights @ [source.x for source in self._sources] / weights.sum()]
        elif (
            found := self._master.minimise_integer(tolerance, self._progress.deadline)
        ).outcome == "optimal":
            self._proposals, lower = [found.x[:n]], max(lower, found.bound)
        errors = weights * [source.error for source in self._sources]
        excess = best.value - lower - self._progress.options.beta * float(errors.sum()) - tolerance
        error = math.hypot(best.error, *errors)
        return lower, excess / error if error else math.copysign(math.inf, excess)

    def _next_point(self, trial: _Trial, best: _Trial, whole: Solution) -> Floats:
        """The master's minimum within a box around the best point, which keeps early masters bounded."""
        first, centre = self._first, best.x
        noise = CRITICAL * math.hypot(trial.error, best.error)
        self._radius *= 2 if best is trial else 0.7 if trial.value > best.value + noise else 1.2
        if whole.outcome == "unbounded":
            direction = whole.x[: first.n] / np.abs(whole.x[: first.n]).max()
            if self._radius > FARTHEST or falls_forever(first, self._rounds, direction):
                raise UnboundedRay(direction)
        if self._integer and self._proposals:
            return self._proposals[0]
        box = np.maximum(first.lower, centre - self._radius), np.minimum(first.upper, centre + self._radius)
        x = self._minimise(box).x[: first.n]
        return self._feasible.nearest(x, integral=True) if self._integer else x

    def _winner(self) -> Floats:
        """The best points and the last proposals are compared in one sample, whose noise they share.

        The test cannot tell apart points that differ by a few standard errors, but this can.
        """
        ranked = sorted(self._trials, key=lambda own: own.value)[:FINALISTS]
        finalists, best = [trial.x for trial in ranked] + self._proposals, ranked[0].round
        if best.curvature is not None and not self._integer and dense_master.fits(self._first):
            master, reach = (
                dense_master.DenseMaster(self._first, self._cuts, self._feasible),
                np.abs(best.x).max(),
            )
            if step := master.newton(best.x, max(1.0, reach), best.slopes.sum(axis=0), best.curvature):
                finalists.append(step[0])
        self._load(best.x, 1)
        values = np.array([self._first.objective(x) + self._solve(x, 0.0).upper for x in finalists])
        return finalists[
            int(np.argmin(np.where([self._feasible.admits(x) for x in finalists], values, np.inf)))
        ]
