"""What a fixed decision leads to: each scenario's recourse, and an interval for its expected cost."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.checkpoints.checkpointer import Checkpointer
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.objective_distribution import ObjectiveDistribution, distribution_over
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.smpcc.leaves import ScenarioLeaves
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.core.errors import InputError
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios, Table
from scenarist.workers.smpcc.shard import Chunk

BATCHES, MIN_FRESH, FRESH_STREAM = 32, 4096, (8,)
ROWS_AT_ONCE = 4096


def _solve_at(
    model: StochasticModel,
    options: Options,
    when_solved: Callable[[ScenarioLeaves], None],
    checkpointer: Checkpointer | None = None,
) -> Outcome:
    def collect(outcome: Outcome, leaves: ScenarioLeaves) -> None:
        if outcome.stop.status == "solved":
            when_solved(leaves)

    progress = Progress(
        replace(options, subset="all", max_iterations=None), 1.0, time.monotonic(), checkpointer=checkpointer
    )
    progress.resume(model)
    return ScenarioSolver(model, 1.0).solve(model.first.start, progress, None, collect)


def fresh_cost(model: StochasticModel, x: Floats, progress: Progress) -> tuple[Estimate | Stop, int]:
    """On a sample independent of the one that chose x, and its size. Each scenario's recourse is a local
    optimum, so this can only overstate the cost."""
    assert isinstance(model.scenarios, Sample)
    size = BATCHES * 2 ** math.ceil(math.log2(max(len(model.scenarios), MIN_FRESH) / BATCHES))
    fresh, sums = replace(model.scenarios, size=size, stream=FRESH_STREAM, batches=BATCHES), list[Floats]()
    left = max(progress.deadline - time.monotonic(), 0.0)
    outcome = _solve_at(
        model.at(x, fresh),
        replace(progress.options, time_limit=None if left == math.inf else left),
        lambda leaves: sums.extend(leaves.replies(Chunk.costs, (even_edges(size, BATCHES),))),
        progress.checkpointer.inner(),
    )
    if outcome.stop.status != "solved":
        return outcome.stop, size
    return Estimate.from_batches(BATCHES * np.sum(sums, axis=0), (1 - progress.options.confidence) / 2), size


@dataclass(frozen=True)
class RecourseAt:
    """The run's own y stay on the workers, so these are found again. Where a scenario has several local
    optima, this may be another."""

    model: StochasticModel
    x: Floats
    names: tuple[str, ...]
    sense: float
    options: Options

    def recourse(self, k: int) -> Floats:
        self.model.scenarios.check_index(k)
        return self._solutions(k, k + 1)[0, 1:]

    def headers(self) -> list[str]:
        return ["scenario", "probability", "objective", *self.names]

    def rows(self) -> Iterator[list[str | float]]:
        return self.model.scenarios.rows(self._solutions, ROWS_AT_ONCE)

    def distribution(self) -> ObjectiveDistribution:
        return distribution_over(self.model.scenarios, self._objectives)

    def _objectives(self, scenarios: Scenarios) -> Floats:
        own = replace(self, model=replace(self.model, scenarios=scenarios))
        return own._solutions(0, len(scenarios))[:, 0]

    def _solutions(self, start: int, stop: int) -> Floats:
        """Each scenario's objective and y."""
        table = Table(self.model.scenarios.block(start, stop)[0], np.full(stop - start, 1 / (stop - start)))
        options, found = replace(self.options, workers=0, address=None, time_limit=None), list[Floats]()
        outcome = _solve_at(
            self.model.at(self.x, table),
            options,
            lambda leaves: found.extend(leaves.replies(Chunk.solutions, ())),
        )
        if outcome.stop.status == "interrupted":
            raise KeyboardInterrupt
        if not found:
            where = self.model.scenarios.label(start) + " or one after it" * (stop > start + 1)
            raise InputError(f"no recourse was found for {where} at this decision. {outcome.stop.message}")
        return (
            np.vstack(found)[:, : 1 + len(self.names)] * np.append(self.sense, np.ones(len(self.names))) + 0.0
        )
