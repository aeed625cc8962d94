"""Local solves from seeded starts, shared out over the pool.

The first half of the starts are independent. The rest come in rounds, and perturb the best point of the
rounds before, which is basin hopping. The rounds do not depend on the pool, so neither does the answer.
"""

import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from scenarist.master.checkpoints.state import State
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.attempts import best_outcome
from scenarist.master.nonlinear.presets import Initialisation
from scenarist.master.run.driver import Algorithm, StepReport, drive
from scenarist.master.run.options import Options
from scenarist.master.run.pooling import pool_for_run
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, STOPPING_EXCEPTIONS, Stop
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.workers.nonlinear.units import working_units
from scenarist.workers.pool.elastic import ElasticPool

HOPPING_ROUNDS = 5
SAME_OPTIMUM = 100  # times the tolerance: objectives this near each other count as one optimum
WHOLE_RANGE_CHANCE = 0.5  # that an independent start is drawn from the whole range between the bounds
MAX_RANGE = 1e6  # in a variable's units; a wider range between its bounds is not used
MIN_HOPPING_SHARE = 0.1  # the least chance of each variable to move in a hop

# These are drawn log-uniformly, between the two powers of ten.
BOX_RADIUS_POWERS = (-1, 2)  # relative to each variable's size
HOP_LENGTH_POWERS = (-1, 0.3)  # likewise
MU_POWERS = (-3, 0)
PENALTY_POWERS = (-2, 1)

LocalOptima = tuple[tuple[float, int], ...]  # objectives, each with the number of starts that reached it


class Solver(Protocol):
    """A local solver that can be run from any start."""

    model: NonlinearModel  # of the variables that a start sets
    objective_unit: float  # −1 if the user maximises, and otherwise 1

    @property
    def typical_sizes(self) -> Floats:
        """The size of each of those variables."""

    def solve(
        self, start: Floats, progress: Progress, initialisation: Initialisation | None = None, /
    ) -> Outcome:
        """Return the outcome from one start. The user's own start comes with no initialisation."""


class LocalSolve(NamedTuple):
    """The outcome from one start, and the work that it took."""

    outcome: Outcome
    iterations: int
    cg_iterations: int


class Multistart(Algorithm):
    """Runs `count` local solves. The history has a row for each start, with its iterations as `solves`."""

    STORED = {"outcomes": "outcomes", "limit": "_max_iterations"}

    def __init__(self, solver: Solver, progress: Progress, count: int) -> None:
        self._solver = solver
        self._progress = progress
        self._count = count
        self._max_iterations = progress.options.max_iterations  # of each start
        self.outcomes: list[Outcome] = []  # in the order of the starts
        self._solves = self._remaining_solves()  # which does nothing until the first step

    def run(self) -> Outcome:
        """Return the best outcome. If the run is cut short, that outcome says so."""
        try:
            with closing(self._solves):
                drive(self, self._progress)
            return _best_of_starts(self.outcomes)
        except STOPPING_EXCEPTIONS as ending:
            stop = Stop.from_exception(ending)
        stop.message = f"The run stopped within start {max(len(self.outcomes), 1)} of {self._count}."
        if not self.outcomes:  # with no time, this only assesses the given start
            given = solve_from_start(self._solver, self._progress.options, number=0, best=None, seconds=0.0)
            self.outcomes = [given.outcome]
        return _best_of_starts(self.outcomes)._replace(stop=stop)

    def initialise(self) -> None:
        """Begin with no outcomes."""
        self.outcomes = []

    def restore(self, state: State) -> None:
        """Take the saved outcomes. Under a new iteration limit, drop them from the first that hit the old."""
        self.outcomes = state["outcomes"]
        statuses = [outcome.stop.status for outcome in self.outcomes]
        if state["limit"] != self._max_iterations and "iteration_limit" in statuses:
            first_limited = statuses.index("iteration_limit")
            del self.outcomes[first_limited:]
            del self._progress.history[first_limited:]

    def step(self, report: StepReport) -> None:
        """Wait for the local solve from the next start, and keep its outcome."""
        solve = next(self._solves, None)
        if solve is None:
            self.finished = True
            return
        outcome = solve.outcome
        self.outcomes.append(outcome)
        report.add(
            phase="start",
            objective=without_negative_zero(self._solver.objective_unit * outcome.assessment.objective),
            residual=outcome.assessment.residual,
            solves=solve.iterations,
            work=solve.cg_iterations,
        )
        if outcome.stop.status in CUT_SHORT:
            report.resumable = False
            report.stop = Stop(outcome.stop.status)

    def stop_if_converged(self, progress: Progress) -> None:
        """Do nothing, since no local solve shows that the others are needless."""

    def stop_if_at_limit(self, progress: Progress) -> None:
        """Do nothing, since the iteration limit applies within each start."""

    def _remaining_solves(self) -> Generator[LocalSolve, None, None]:
        """Yield the solves that have no outcome yet, round by round, from a pool that lasts as long."""
        count = self._count
        independent = (count + 1) // 2
        hops = count - independent
        round_ends = sorted({independent + hops * k // HOPPING_ROUNDS for k in range(HOPPING_ROUNDS + 1)})
        with closing(pool_for_run(self._progress, independent, lambda: None)) as pool:
            pool.share([self._solver])
            for first, end in pairwise([0, *round_ends]):
                done = len(self.outcomes)
                pool.expect_work(pool.busy_seconds / max(done, 1) * (count - done))
                yield from self._solves_of_round(pool, range(done, end), self._best_feasible_x(first))

    def _best_feasible_x(self, starts: int) -> Floats | None:
        """Return the best point from the first so many starts, or None if it is not feasible."""
        if not starts:
            return None
        best = _best_of_starts(self.outcomes[:starts])
        return best.x if best.assessment.feasible else None

    def _solves_of_round(
        self, pool: ElasticPool, numbers: range, best: Floats | None
    ) -> Iterator[LocalSolve]:
        """Yield the solves from these starts in their own order, whichever ends first."""
        options = self._progress.options
        tasks = [partial(solve_from_start, self._solver, options, number, best) for number in numbers]
        waiting: dict[int, LocalSolve] = {}  # by their numbers
        next_number = numbers.start
        for index, solve in pool.run_tasks(tasks, self._progress.deadline):
            if isinstance(solve, Exception):
                raise solve
            waiting[numbers[index]] = solve
            while next_number in waiting:
                yield waiting.pop(next_number)
                next_number += 1
            if next_number < self._count:
                self._progress.stop_at_deadline()


def solve_from_start(
    solver: Solver, options: Options, number: int, best: Floats | None, seconds: float
) -> LocalSolve:
    """Solve from the start with this number, in this process.

    Start 0 is the user's own. The others are drawn: near the `best` point so far, if one is given.
    """
    start = solver.model.start
    initialisation = None
    if number:
        rng = np.random.default_rng([options.seed, number])
        units = working_units(solver.typical_sizes)
        start = _independent_start(solver.model, units, rng) if best is None else _hop(best, units, rng)
        initialisation = _random_initialisation(rng)
    progress = Progress(replace(options, time_limit=seconds, workers=0, address=None), 1.0, time.monotonic())
    outcome = solver.solve(start, progress, initialisation)
    return LocalSolve(outcome, len(progress.history), sum(entry.work for entry in progress.history))


def _independent_start(model: NonlinearModel, units: Floats, rng: np.random.Generator) -> Floats:
    """Return a point that is uniform within the bounds, or on a box of random size around the given start."""
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    centre = np.clip(model.start, lower, upper)
    radius = (units + np.abs(centre)) * _log_uniform(rng, BOX_RADIUS_POWERS)
    if rng.random() < WHOLE_RANGE_CHANCE:
        radius = np.where(upper - lower < MAX_RANGE * units, upper - lower, radius)
    return rng.uniform(np.maximum(lower, centre - radius), np.minimum(upper, centre + radius))


def _hop(best: Floats, units: Floats, rng: np.random.Generator) -> Floats:
    """Return the best point with normal noise on a random subset of its variables, which is never empty."""
    moves = rng.random(len(best)) < rng.uniform(MIN_HOPPING_SHARE, 1)
    moves[rng.integers(len(best))] = True
    deviations = moves * (units + np.abs(best)) * _log_uniform(rng, HOP_LENGTH_POWERS)
    return best + deviations * rng.normal(size=len(best))


def _random_initialisation(rng: np.random.Generator) -> Initialisation:
    """Draw the first μ and ρ. A large μ would forget the start, and ρ steers the pairs as much as it does."""
    mu = _log_uniform(rng, MU_POWERS)
    return Initialisation(bound_push=mu**0.5, mu=mu, penalty=_log_uniform(rng, PENALTY_POWERS))


def _log_uniform(rng: np.random.Generator, powers: tuple[float, float]) -> float:
    return 10 ** rng.uniform(*powers)


def _best_of_starts(outcomes: list[Outcome]) -> Outcome:
    """Return the best outcome. None is final here, since how one start ended says nothing of the others."""
    return best_outcome([outcome._replace(final=False) for outcome in outcomes])


def distinct_optima(outcomes: list[Outcome], tol: float, sense: float) -> LocalOptima:
    """Return the distinct objectives of the solved outcomes, in the user's sense and the best first."""
    solutions = [outcome.assessment for outcome in outcomes if outcome.stop.status == "solved"]
    min_scale = min(1.0, max((solution.objective_size for solution in solutions), default=1.0))
    values: list[float] = []
    counts: list[int] = []
    for value in sorted(solution.objective for solution in solutions):
        if values and value - values[-1] <= SAME_OPTIMUM * tol * max(min_scale, abs(value)):
            counts[-1] += 1
        else:
            values.append(value)
            counts.append(1)
    return tuple(
        (without_negative_zero(sense * value), count) for value, count in zip(values, counts, strict=True)
    )
