"""Evaluates a fixed first-stage decision: each scenario's recourse, and an interval for its expected cost."""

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
from scenarist.master.smpcc.scenario_blocks import ScenarioBlocks
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.core.arrays import Floats, even_edges, without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Sample, Scenarios
from scenarist.workers.smpcc.shard import Chunk

BATCHES = 32  # independent parts of the evaluation sample, whose means give the interval
MIN_EVALUATION_SIZE = 4096
EVALUATION_STREAM = (8,)  # of random numbers; it differs from that of the sample which chose the decision
ROWS_AT_ONCE = 4096  # scenarios that are solved together for a table of outcomes


def evaluation_sample(solved: Sample) -> Sample:
    """Return a sample that is independent of the solved one, and at least as large.

    The size of its batches is a power of two.
    """
    batch_size = 2 ** math.ceil(math.log2(max(len(solved), MIN_EVALUATION_SIZE) / BATCHES))
    return replace(solved, size=BATCHES * batch_size, stream=EVALUATION_STREAM, batches=BATCHES)


def out_of_sample_cost(
    model: StochasticModel, x: Floats, sample: Sample, progress: Progress
) -> Estimate | Stop:
    """Return an estimate of the expected cost of x on an evaluation sample, or the reason why there is none.

    Each scenario's recourse is a local optimum, so this can only overstate the cost.
    """
    seconds_left = max(progress.deadline - time.monotonic(), 0.0)
    options = replace(progress.options, time_limit=None if seconds_left == math.inf else seconds_left)
    edges = even_edges(len(sample), BATCHES)
    outcome, sums = _solve_recourse(
        model.with_first_stage_fixed(x, sample),
        options,
        Chunk.batch_costs,
        (edges,),
        progress.checkpointer.inner(),
    )
    if outcome.stop.status != "solved":
        return outcome.stop
    batch_means = BATCHES * np.sum(sums, axis=0)
    return Estimate.from_batches(batch_means, (1 - options.confidence) / 2)


@dataclass(frozen=True)
class RecourseOutcomes:
    """The scenarios' objectives and second-stage variables at a decision x, as a result gives them on demand.

    The run's own values stay on the workers, so these are found again. Where a scenario has several local
    optima, this may find another.
    """

    model: StochasticModel
    x: Floats
    names: tuple[str, ...]  # of the user's second-stage variables
    sense: float  # −1 if the user maximises, and otherwise 1
    options: Options

    def recourse(self, k: int) -> Floats:
        """Return the second-stage variables of scenario k."""
        self.model.scenarios.check_index(k)
        return self._solutions(self.model.scenarios, k, k + 1)[0, 1:]

    def headers(self) -> list[str]:
        """Return the names of the columns of `rows`."""
        return ["scenario", "probability", "objective", *self.names]

    def rows(self) -> Iterator[list[str | float]]:
        """Yield a row for each scenario."""
        scenarios = self.model.scenarios
        return scenarios.export_rows(
            lambda start, stop: self._solutions(scenarios, start, stop), ROWS_AT_ONCE
        )

    def distribution(self) -> ObjectiveDistribution:
        """Return the distribution of the objective over the scenarios."""
        return distribution_over(self.model.scenarios, self._objectives)

    def _objectives(self, scenarios: Scenarios) -> Floats:
        return self._solutions(scenarios, 0, len(scenarios))[:, 0]

    def _solutions(self, scenarios: Scenarios, start: int, stop: int) -> Floats:
        """Solve a range of scenarios, and return a row for each: its objective, and then its variables."""
        count = stop - start
        xi, _ = scenarios.block(start, stop)
        model = self.model.with_first_stage_fixed(self.x, ListedScenarios(xi, np.full(count, 1 / count)))
        options = replace(self.options, workers=0, address=None, time_limit=None)
        outcome, by_chunk = _solve_recourse(model, options, Chunk.solutions, ())
        if outcome.stop.status == "interrupted":
            raise KeyboardInterrupt
        if not by_chunk:
            where = scenarios.label(start)
            if count > 1:
                where += " or one after it"
            raise InputError(f"no recourse was found for {where} at this decision. {outcome.stop.message}")
        solutions = np.vstack(by_chunk)[:, : 1 + len(self.names)]
        solutions[:, 0] *= self.sense
        return without_negative_zero(solutions)


def _solve_recourse(
    model: StochasticModel,
    options: Options,
    query: Callable[..., Floats],
    arguments: tuple[object, ...],
    checkpointer: Checkpointer | None = None,
) -> tuple[Outcome, list[Floats]]:
    """Solve a model whose first stage is fixed.

    Return the outcome and, if that is solved, each chunk's reply to `query`, which is a method of `Chunk`.
    """
    replies: list[Floats] = []

    def collect(outcome: Outcome, scenarios: ScenarioBlocks) -> None:
        if outcome.stop.status == "solved":
            replies.extend(scenarios.replies(query, *arguments))

    options = replace(options, subset="all", max_iterations=None)
    progress = Progress(options, 1.0, time.monotonic(), checkpointer=checkpointer)
    progress.resume(model)
    outcome = ScenarioSolver(model, sense=1.0).solve(model.first.start, progress, collect=collect)
    return outcome, replies
