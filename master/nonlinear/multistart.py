"""Local solves from seeded starts, shared out over the pool.

The first half are independent. The rest, in rounds, disturb the best point of the rounds before, which is
basin hopping. Rounds do not depend on the pool, so neither does the answer.
"""

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.attempts import conclusion
from scenarist.master.nonlinear.recipe import Opening
from scenarist.master.run.options import Options
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Iteration
from scenarist.master.run.stopping import CUT_SHORT, STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.workers.nonlinear.units import working_units
from scenarist.workers.pool.elastic import ElasticPool

SAME_OPTIMUM = 100  # times the tolerance
ROUNDS = 5
Run = tuple[Outcome, list[Iteration]]


class Solver(Protocol):
    model: NonlinearModel  # of the variables that a start sets
    sense: float

    @property
    def typical(self) -> Floats:
        """The size of each of those variables."""

    def solve(self, start: Floats, progress: Progress, opening: Opening | None = None) -> Outcome: ...


def random_start(model: NonlinearModel, units: Floats, rng: np.random.Generator) -> Floats:
    """Uniform within the bounds, or on a box around the given start whose size varies over three orders."""
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    centre = np.clip(model.start, lower, upper)
    reach = (units + np.abs(centre)) * 10 ** rng.uniform(-1, 2)
    if rng.random() < 0.5:
        reach = np.where(upper - lower < 1e6 * units, upper - lower, reach)
    return rng.uniform(np.maximum(lower, centre - reach), np.minimum(upper, centre + reach))


def hop(best: Floats, units: Floats, rng: np.random.Generator) -> Floats:
    moved = rng.random(len(best)) < rng.uniform(0.1, 1)
    moved[rng.integers(len(best))] = True
    return best + moved * (units + np.abs(best)) * 10 ** rng.uniform(-1, 0.3) * rng.normal(size=len(best))


def random_opening(rng: np.random.Generator) -> Opening:
    """A large μ would forget the start, and the first penalty steers the pairs as much as the start does."""
    mu = 10 ** rng.uniform(-3, 0)
    return Opening(push=mu**0.5, mu=mu, penalty=10 ** rng.uniform(-2, 1))


def run_start(solver: Solver, options: Options, number: int, best: Floats | None, seconds: float) -> Run:
    start, opening = solver.model.start, None
    if number:
        rng = np.random.default_rng([options.seed, number])
        units = working_units(solver.typical)
        start = random_start(solver.model, units, rng) if best is None else hop(best, units, rng)
        opening = random_opening(rng)
    progress = Progress(replace(options, time_limit=seconds, workers=0, address=None), 1.0, time.monotonic())
    return solver.solve(start, progress, opening), progress.history


class Multistart(Checkpointable):
    """The history has a row for each start, with its iterations as `solves`."""

    STORED = {"outcomes": "outcomes", "limit": "_limit"}

    def __init__(self, solver: Solver, progress: Progress, count: int) -> None:
        self._solver, self._progress = solver, progress
        self._count = count
        self.outcomes: list[Outcome] = []
        self._limit = progress.options.max_iterations  # of each start
        if saved := progress.register(self):
            self.outcomes = saved["outcomes"]
            limited = [own.stop.status == "iteration_limit" for own in self.outcomes]
            if saved["limit"] != self._limit and any(limited):
                del self.outcomes[limited.index(True) :], progress.history[limited.index(True) :]

    def run(self) -> Outcome:
        try:
            self._run_rounds()
            return _best(self.outcomes)
        except STOPPING_EXCEPTIONS as ending:
            stop = Stop.from_exception(ending)
        stop.message = f"The run stopped within start {max(len(self.outcomes), 1)} of {self._count}."
        if not self.outcomes:  # with no time, this only examines the given start
            self.outcomes = [run_start(self._solver, self._progress.options, 0, None, 0.0)[0]]
        return _best(self.outcomes)._replace(stop=stop)

    def _run_rounds(self) -> None:
        count, outcomes, half = self._count, self.outcomes, (self._count + 1) // 2
        ends = sorted({half + (count - half) * done // ROUNDS for done in range(ROUNDS + 1)})
        with closing(pool_for_run(self._progress, half, lambda: None)) as pool:
            pool.share([self._solver])
            for first, end in pairwise([0, *ends]):
                pool.expect(pool.busy / max(len(outcomes), 1) * (count - len(outcomes)))
                leader = _best(outcomes[:first]) if first else None
                self._run_round(pool, end, leader.x if leader and leader.verdict.feasible else None)

    def _run_round(self, pool: ElasticPool, end: int, best: Floats | None) -> None:
        """Starts are recorded in their own order, whichever ends first."""
        first, early, options = len(self.outcomes), dict[int, Run](), self._progress.options
        tasks = [partial(run_start, self._solver, options, number, best) for number in range(first, end)]
        for place, run in pool.each(tasks, self._progress.deadline):
            if isinstance(run, Exception):
                raise run
            early[first + place] = run
            while len(self.outcomes) in early:
                self._record(*early.pop(len(self.outcomes)))
            if len(self.outcomes) < self._count:
                self._progress.stop_at_deadline()

    def _record(self, outcome: Outcome, history: list[Iteration]) -> None:
        self.outcomes.append(outcome)
        verdict, work = outcome.verdict, sum(entry.work for entry in history)
        facts: dict[str, Any] = {
            "objective": self._solver.sense * verdict.objective + 0.0,
            "residual": verdict.residual,
        }
        cut_short = outcome.stop.status in CUT_SHORT
        self._progress.record_or_stop(
            resumable=not cut_short, phase="start", solves=len(history), work=work, **facts
        )
        if cut_short:
            raise Stop(outcome.stop.status)


def _best(outcomes: list[Outcome]) -> Outcome:
    return conclusion([outcome._replace(final=False) for outcome in outcomes])


def distinct_optima(outcomes: list[Outcome], tol: float, sense: float) -> tuple[tuple[float, int], ...]:
    found: list[tuple[float, int]] = []
    values = sorted(own.verdict.objective for own in outcomes if own.stop.status == "solved")
    floor = min(1.0, max((own.verdict.size for own in outcomes if own.stop.status == "solved"), default=1.0))
    for value in values:
        if found and value - found[-1][0] <= SAME_OPTIMUM * tol * max(floor, abs(value)):
            found[-1] = found[-1][0], found[-1][1] + 1
        else:
            found.append((value, 1))
    return tuple((sense * value + 0.0, count) for value, count in found)
