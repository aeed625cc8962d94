"""Draws fresh samples from a model's distribution, and has the workers evaluate a decision in them."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.master.run.options import DEFAULT_SCHEME
from scenarist.master.run.pooling import gather
from scenarist.master.run.progress import Progress
from scenarist.master.twostage.sampling.rare_outcomes import RareOutcomes
from scenarist.master.twostage.sampling.tally import Tally
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.dual_planes import DualPlanes
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram
from scenarist.workers.twostage.sampling.tally import ChunkTally, TallyShard

PIVOTS_PER_SOLVE = 8  # what setting up and checking a subproblem costs, in pivots
SOLVED_CHUNK_LENGTH = 128  # scenarios in a chunk, if they are solved ...
CONTROL_CHUNK_LENGTH = 2048  # ... and if only the control variate is evaluated


@storable("Price", "effort seconds")
class Effort(NamedTuple):
    """An amount of computation, in two measures."""

    pivots: float  # including PIVOTS_PER_SOLVE; unlike the time, this is the same on every machine
    seconds: float


class Simulator(Checkpointable):
    """Draws independent samples, evaluates decisions in them, and counts the work of all this.

    `purpose` is part of every sample's random stream, so samples drawn for different purposes are
    independent, even from one seed.
    """

    STORED = {"drawn": "_samples_drawn", "solves": "solves", "work": "work"}

    def __init__(self, model: TwoStageModel, pool: ElasticPool, progress: Progress, purpose: int) -> None:
        self.model = model
        self.pool = pool
        self.population = model.scenarios.factors
        self._mean = model.scenarios.mean()
        self.rare_outcomes = RareOutcomes(self.population, progress.options.sampling)
        self.solves = 0  # of scenario subproblems
        self.work = 0  # their pivots
        self._progress = progress
        self._purpose = purpose
        self._samples_drawn = 0
        pool.share([model.second, *self.population])
        for name in {factor.name for factor in self.population if factor.heavy_tailed}:
            warn(
                f"a {name} distribution has no finite variance; unless the cost has, the interval cannot be "
                "trusted"
            )

    def state(self) -> State:
        """Return the counts and what is known of rare outcomes, which share one level of the checkpoint."""
        return super().state() | self.rare_outcomes.state()

    def restore(self, state: State) -> None:
        """Set the counts and what is known of rare outcomes."""
        super().restore(state)
        self.rare_outcomes.restore(state)

    # Samples

    @property
    def scheme(self) -> str:
        """The name of the sampling scheme that is in use."""
        return "importance" if self.rare_outcomes.importance_density else self._untilted_scheme

    @property
    def _untilted_scheme(self) -> str:
        requested = self._progress.options.sampling
        return DEFAULT_SCHEME if requested in ("auto", "importance") else requested

    def covers_all_scenarios(self, size: float) -> bool:
        """Return whether the distribution is finite, with no more scenarios than a sample of this size."""
        count = self.model.scenarios.count
        return count is not None and size >= count

    def fresh_sample(self, size: int, batches: int = 1) -> Sample:
        """Return a sample that is independent of all earlier ones, and is made of independent batches."""
        self._samples_drawn += 1
        return Sample(
            self.population,
            size,
            seed=self._progress.options.seed,
            scheme=self._untilted_scheme,
            stream=(self._purpose, self._samples_drawn),
            batches=batches,
            importance_density=self.rare_outcomes.importance_density,
        )

    def with_scenarios(self, model: TwoStageModel, scenarios: Scenarios, x: Floats) -> TwoStageModel:
        """Return a model with these scenarios in place of its distribution, for use near x.

        The weights of a tilted sample do not sum to one, which would turn the level of the costs into noise.
        So the typical recourse cost is then moved from the scenarios into the first stage's constant.
        """
        model = replace(model, scenarios=scenarios, population=self.population)
        if not (isinstance(scenarios, Sample) and scenarios.importance_density):
            return model
        offset = self.rare_outcomes.typical_objective - model.first.objective(x)
        first = replace(model.first, constant=model.first.constant + offset)
        return replace(model, first=first, offset=offset)

    def sampled_model(self, x: Floats, size: int, batches: int = 1) -> TwoStageModel:
        """Return the model on a fresh sample, for use near x."""
        return self.with_scenarios(self.model, self.fresh_sample(size, batches), x)

    # Evaluation

    def tally(
        self,
        model: TwoStageModel,
        x: Floats,
        groups: int,
        *,
        grid: Grid | None = None,
        integer: Flags | None = None,
        planes: DualPlanes | None = None,
    ) -> Tally:
        """Solve a model's scenarios at x, and return the objective in each of a number of equal groups.

        Each group must have 1 / `groups` of the weight, and a tilted model must come from `with_scenarios`.
        `grid` asks for a histogram of the recourse cost, `integer` marks second-stage variables that must be
        whole, and `planes` is a control variate to sum as well.
        """
        partition = Partition.coarse(model, groups, SOLVED_CHUNK_LENGTH)
        self.pool.load(TallyShard(model, partition, self._mean, integer))
        self._progress.stop_at_deadline()
        replies = self.pool.call("tally", x, grid, planes, deadline=self._progress.deadline)
        chunks = [chunk for shard_chunks, _ in replies for chunk in shard_chunks]
        sums = _sums_by_group(chunks, groups)
        self.solves += int(sums[rows.SOLVES].sum())
        self.work += sum(chunk.work for chunk in chunks)
        finished = sums[rows.SOLVES] == np.diff(partition.groups)
        failures = [chunk.failed for chunk in chunks if chunk.failed is not None]
        return Tally(
            values=model.first.objective(x) + groups * sums[rows.COST, finished],
            sums=sums[:, finished],
            feasibility_cuts=[cut for chunk in chunks for cut in chunk.feasibility_cuts],
            failure=model.scenarios.label(failures[0]) if failures else None,
            histogram=_merged([histogram for _, histogram in replies]) if grid else None,
            complete=bool(finished.all()),
        )

    def tally_fresh_batches(
        self, x: Floats, batch_size: int, batches: int, planes: DualPlanes | None = None
    ) -> Tally:
        """Return the objective at x in each batch of a fresh sample."""
        return self.tally(self.sampled_model(x, batch_size * batches, batches), x, batches, planes=planes)

    def dual_planes(self, x: Floats, size: int) -> list[DualPlanes]:
        """Solve a fresh sample at x, and return the planes that its duals give, in parts."""
        self.solves += size
        self._load(self.sampled_model(x, size), 1, SOLVED_CHUNK_LENGTH)
        return gather(self.pool, self._progress, "dual_planes", x)

    def control_sums(self, x: Floats, batch_size: int, batches: int, planes: DualPlanes) -> Floats:
        """Return the weighted sum of the control variate in each batch of a fresh sample, with no solves."""
        self._load(self.sampled_model(x, batch_size * batches, batches), batches, CONTROL_CHUNK_LENGTH)
        sums = np.zeros(batches)
        for first_batch, chunk_sums in gather(self.pool, self._progress, "control_sums", x, planes):
            sums[first_batch : first_batch + len(chunk_sums)] += chunk_sums
        return sums

    def _load(self, model: TwoStageModel, groups: int, chunk_length: int) -> None:
        self.pool.load(TallyShard(model, Partition.coarse(model, groups, chunk_length), self._mean))

    def effort(self, since: Effort | None = None) -> Effort:
        """Return the computation done so far, or since an earlier call returned `since`."""
        since = since or Effort(0, 0)
        pivots = PIVOTS_PER_SOLVE * self.solves + self.work
        return Effort(pivots - since.pivots, self._progress.seconds - since.seconds)

    # Probes

    def probe(self, x: Floats) -> Tally | None:
        """Probe x for outcomes that are rare and costly, and tilt later samples towards them.

        Return the tally of the probes that have no optimal recourse, if there are such. Those in an unbounded
        tail do not count: a normal demand is negative somewhere, and users do not mean that.
        """
        rare_outcomes = self.rare_outcomes
        if not rare_outcomes.should_probe:
            return None
        cells = rare_outcomes.cells
        probes, cell_of_probe = rare_outcomes.probes()
        with suppress(InputError):  # such as a D that is not convex in a far tail; a sample would say so
            tally = self.tally(replace(self.model, scenarios=probes), x, probes.count)
            tally.require_complete()
            no_optimum = (tally.sums[rows.INFEASIBLE_COUNT] > 0) | (tally.sums[rows.UNBOUNDED_WEIGHT] > 0)
            unknown = no_optimum | (tally.sums[rows.FAILURES] > 0)
            costs = np.where(unknown, np.nan, tally.sums[rows.COST]).reshape(-1, rare_outcomes.cell_count)
            rare_outcomes.update(costs, self.model.first.objective(x))
            base_count = len(costs)
            neglected = float(cells.probabilities[cell_of_probe] @ no_optimum) / base_count
            rare_outcomes.neglected_probability = neglected
            faulty = np.flatnonzero(no_optimum & cells.bounded[cell_of_probe])
            if len(faulty):
                return self.tally(self.with_scenarios(self.model, probes.subset(faulty), x), x, 1)
        return None

    @property
    def tail_caveat(self) -> str:
        """A sentence for the user if the last probes found no optimal recourse in far tails; else empty."""
        probability = self.rare_outcomes.neglected_probability
        if not probability:
            return ""
        return (
            f"In far tails of the distribution, of probability about {probability:.0e}, the decision has no "
            "optimal recourse; the interval leaves those out."
        )


def _sums_by_group(chunks: list[ChunkTally], groups: int) -> Floats:
    sums = np.zeros((rows.ROW_COUNT, groups))
    for chunk in chunks:
        sums[:, chunk.first_group : chunk.first_group + chunk.sums.shape[1]] += chunk.sums
    return sums


def _merged(histograms: list[Histogram]) -> Histogram:
    first, *others = histograms
    for other in others:
        first.merge(other)
    return first
