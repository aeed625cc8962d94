"""Local solves from seeded starts, shared out over the pool."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.local import conclusion, solve_locally
from scenarist.master.nonlinear.recipe import Opening
from scenarist.master.options import Options
from scenarist.master.pooling import pool_for_run
from scenarist.master.progress import Progress, Stop
from scenarist.master.result import Iteration
from scenarist.problems.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.workers.nonlinear.evaluator import Evaluator

SAME_OPTIMUM = 100  # times the tolerance
Run = tuple[Outcome, list[Iteration]]


def random_opening(rng: np.random.Generator) -> Opening:
    """A large μ would forget the start, and the first penalty steers the pairs as much as the start does."""
    mu = 10 ** rng.uniform(-3, 0)
    return Opening(push=mu**0.5, mu=mu, penalty=10 ** rng.uniform(-1, 2))


def random_start(model: NonlinearModel, rng: np.random.Generator) -> Floats:
    """Uniform within the bounds, or on a box around the given start whose size varies over three orders."""
    lower, upper = model.lower[: model.n], model.upper[: model.n]
    centre = np.clip(model.start, lower, upper)
    reach = (1 + np.abs(centre)) * 10 ** rng.uniform(-1, 2)
    if rng.random() < 0.5:
        reach = np.where(upper - lower < 1e6, upper - lower, reach)
    return rng.uniform(np.maximum(lower, centre - reach), np.minimum(upper, centre + reach))


@dataclass
class Starts:
    """A shard that takes its place in each wave of starts."""

    model: NonlinearModel
    options: Options
    sense: float
    place: int = 0
    places: int = 1

    def split(self, parts: int) -> Sequence["Starts"]:
        return [replace(self, place=place, places=parts) for place in range(parts)]

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.model)

    def run(self, first: int, seconds: float) -> list[Run]:
        if (index := first + self.place) >= (self.options.starts or 1):
            return []
        rng = np.random.default_rng([self.options.seed, index])
        start, opening = (random_start(self.model, rng), random_opening(rng)) if index else (self.model.start, None)
        progress = Progress(replace(self.options, time_limit=seconds), 1.0, time.monotonic())
        return [(solve_locally(self._evaluator, start, progress, self.sense, opening), progress.history)]


def multistart(model: NonlinearModel, progress: Progress, sense: float) -> list[Outcome]:
    """The history has a row for each start, with its iterations as `solves`."""
    options, count = progress.options, progress.options.starts or 1
    outcomes: list[Outcome] = []
    try:
        with closing(pool_for_run(progress, count, lambda: model.derivatives)) as pool:
            pool.load(Starts(model, options, sense))
            while len(outcomes) < count:
                if outcomes:
                    pool.expect(pool.busy / len(outcomes) * (count - len(outcomes)))
                for reply in pool.call("run", len(outcomes), progress.seconds_left()):
                    for outcome, history in reply:
                        outcomes.append(outcome)
                        _record(progress, outcome, history, sense)
    except (Stop, TimeoutError, KeyboardInterrupt) as error:
        stop = error if isinstance(error, Stop) else Stop("time_limit" if isinstance(error, TimeoutError) else "interrupted")
        stop.message = f"The run stopped after {len(outcomes)} of {count} starts."
        raise Unfinished(stop, outcomes) from None
    return outcomes


class Unfinished(Exception):
    def __init__(self, stop: Stop, outcomes: list[Outcome]) -> None:
        self.stop, self.outcomes = stop, outcomes


def _record(progress: Progress, outcome: Outcome, history: list[Iteration], sense: float) -> None:
    verdict, work = outcome.verdict, sum(entry.work for entry in history)
    facts = {"objective": sense * verdict.objective + 0.0, "residual": verdict.residual, "solves": len(history)}
    if progress.record(phase="start", work=work, **facts) or outcome.stop.status == "interrupted":
        raise Stop("interrupted")
    if outcome.stop.status == "time_limit":
        raise Stop("time_limit")


def best_of(outcomes: list[Outcome]) -> Outcome:
    return conclusion([outcome._replace(final=False) for outcome in outcomes])


def distinct_optima(outcomes: list[Outcome], tol: float, sense: float) -> tuple[tuple[float, int], ...]:
    found: list[tuple[float, int]] = []
    for value in sorted(own.verdict.objective for own in outcomes if own.stop.status == "solved"):
        if found and value - found[-1][0] <= SAME_OPTIMUM * tol * max(1.0, abs(value)):
            found[-1] = found[-1][0], found[-1][1] + 1
        else:
            found.append((value, 1))
    return tuple((sense * value + 0.0, count) for value, count in found)
