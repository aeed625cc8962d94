"""Fresh samples of a model's law, and what a decision costs in them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.master.run.options import DEFAULT_SCHEME
from scenarist.master.run.pooling import gather
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.feasible_set import FeasibleSet
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.twostage.model import Model
from scenarist.problems.uncertainty.importance import Cells, Tilt
from scenarist.problems.uncertainty.probes import Probes
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.twostage.feasibility import FeasibilityCut
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.sampling import tally as rows
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram
from scenarist.workers.twostage.sampling.planes import Planes
from scenarist.workers.twostage.sampling.tally import TallyShard

PIVOTS_PER_SOLVE = 8  # what setting up and checking a subproblem costs, in pivots
SOLVED_TOGETHER, APPROXIMATED_TOGETHER = 128, 2048
RARE, RARE_SHARE = 1e-3, 0.5  # "auto" tilts if cells this unlikely hold this share of the variance
FEW_CELLS, MAX_CELLS = 2**12, 2**16  # up to which there are three base points, and probes unasked
BASE_DISTANCE = 2.5  # of the outer base points from the centre, in standard deviations
UNBOUNDED_OUTCOMES = "The second-stage cost has no limit in some outcomes of the law."


class Breached(Exception):
    """The decision at hand is infeasible in some outcome. The feasible set has been cut accordingly."""


@storable("Price", "effort seconds")
class Price(NamedTuple):
    effort: float  # in pivots, which are the same on every machine
    seconds: float


@dataclass(frozen=True)
class Tally:
    """A decision's cost in each group of scenarios that there was time for."""

    values: Floats  # certified from above; unsolved scenarios are left out
    sums: Floats
    feasibility_cuts: list[FeasibilityCut]
    failure: str | None
    histogram: Histogram | None
    complete: bool

    def total(self, row: int) -> float:
        return float(self.sums[row].sum())

    @property
    def error(self) -> float:
        """By how much the values may be too high, on average."""
        return self.total(rows.ERROR)

    def check(self, x: Floats, feasible: FeasibleSet) -> None:
        """Raises unless every scenario had an optimum. Infeasible ones cut the feasible set."""
        if feasible.add(x, self.feasibility_cuts):
            raise Breached
        if self.total(rows.UNBOUNDED_WEIGHT):
            raise Stop("unbounded", UNBOUNDED_OUTCOMES)
        if self.failure:
            raise Stop("stalled", f"No solver could solve {self.failure} of a sample.")


class Draws(Checkpointable):
    STORED = {
        "drawn": "_drawn",
        "effects": "_effects",
        "level": "_level",
        "neglected": "_neglected",
        "warned": "_warned",
        "solves": "solves",
        "work": "work",
    }

    def __init__(self, model: Model, pool: ElasticPool, progress: Progress, purpose: int) -> None:
        """Samples drawn for different purposes are independent, even from one seed."""
        self.model, self.pool, self._progress = model, pool, progress
        self.population, self._mean = model.scenarios.factors, model.scenarios.mean()
        self._purpose, self._drawn, self._asked = purpose, 0, progress.options.sampling
        self._tilt: Tilt | None = None
        self._cells, self._effects, self._level = Cells.of(self.population), np.zeros(1), 0.0
        self._neglected = 0.0  # the probability of far tails where the last probes found no optimal recourse
        self._warned = False
        self.solves = self.work = 0
        pool.share([model.second, *self.population])
        for name in {factor.name for factor in self.population if factor.heavy_tailed}:
            warn(f"a {name} law has no finite variance; unless the cost has, the interval cannot be trusted")

    def state(self) -> State:
        return super().state() | {"tilted": self._tilt is not None}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._tilt = Tilt(self._cells, self._effects) if state["tilted"] else None

    @property
    def scheme(self) -> str:
        return "importance" if self._tilt else self._design

    @property
    def _design(self) -> str:
        return DEFAULT_SCHEME if self._asked in ("auto", "importance") else self._asked

    @property
    def tail_caveat(self) -> str:
        return (
            f"In far tails of the law, of probability about {self._neglected:.0e}, the decision has no "
            "optimal recourse; the interval leaves those out."
        ) * bool(self._neglected)

    def spent(self, since: Price | None = None) -> Price:
        effort, seconds = since or (0, 0)
        return Price(PIVOTS_PER_SOLVE * self.solves + self.work - effort, self._progress.seconds - seconds)

    def covers(self, size: float) -> bool:
        """Whether all the scenarios are no more than these."""
        return self.model.scenarios.count is not None and size >= self.model.scenarios.count

    def fresh(self, size: int, batches: int = 1) -> Sample:
        self._drawn += 1
        seed, stream = self._progress.options.seed, (self._purpose, self._drawn)
        return Sample(self.population, size, seed, self._design, stream, batches, self._tilt)

    def over(self, scenarios: Scenarios, x: Floats, model: Model | None = None) -> Model:
        """The model over these scenarios, for use near x."""
        model = replace(model or self.model, scenarios=scenarios, population=self.population)
        if not (isinstance(scenarios, Sample) and scenarios.tilt):
            return model
        offset = self._level - model.first.objective(x)
        return replace(
            model, first=replace(model.first, constant=model.first.constant + offset), offset=offset
        )

    def tally(
        self,
        model: Model,
        x: Floats,
        groups: int,
        grid: Grid | None = None,
        integer: Flags | None = None,
        planes: Planes | None = None,
    ) -> Tally:
        """`model` comes from `over`. Each group must have 1 / `groups` of the weight."""
        partition = Partition.coarse(model, groups, SOLVED_TOGETHER)
        self.pool.load(TallyShard(model, partition, self._mean, integer))
        self._progress.stop_at_deadline()
        replies = self.pool.call("tally", x, grid, planes, deadline=self._progress.deadline)
        chunks, sums = [chunk for own, _ in replies for chunk in own], np.zeros((len(rows.ROWS), groups))
        for chunk in chunks:
            sums[:, chunk.first_group : chunk.first_group + chunk.sums.shape[1]] += chunk.sums
        histogram = replies[0][1]
        for _, other in replies[1:] if grid else []:
            histogram.merge(other)
        self.solves += int(sums[rows.SOLVES].sum())
        self.work += sum(chunk.work for chunk in chunks)
        done = sums[rows.SOLVES] == np.diff(partition.groups)
        return Tally(
            model.first.objective(x) + groups * sums[rows.COST, done],
            sums[:, done],
            [cut for chunk in chunks for cut in chunk.feasibility_cuts],
            next((model.scenarios.label(chunk.failed) for chunk in chunks if chunk.failed is not None), None),
            histogram,
            bool(done.all()),
        )

    def planes(self, x: Floats, size: int) -> list[Planes]:
        """The duals of a fresh sample."""
        self.solves += size
        return self._ask(self.over(self.fresh(size), x), 1, SOLVED_TOGETHER, "planes", x)

    def approximate(self, model: Model, x: Floats, groups: int, planes: Planes) -> Floats:
        """Each group's CONTROL sum, without solving."""
        sums = np.zeros(groups)
        for first, own in self._ask(model, groups, APPROXIMATED_TOGETHER, "approximate", x, planes):
            sums[first : first + len(own)] += own
        return sums

    def _ask(self, model: Model, groups: int, length: int, method: str, *arguments: Any) -> list[Any]:
        self.pool.load(TallyShard(model, Partition.coarse(model, groups, length), self._mean))
        return gather(self.pool, self._progress, method, *arguments)

    @property
    def probes_are_cheap(self) -> bool:
        return len(self._cells.axis) <= FEW_CELLS

    def adapt(self, x: Floats) -> Tally | None:
        """Probe x for outcomes that are rare and costly, and tilt later samples towards them.

        Returns the probes that have no optimal recourse, if there are such. Those in an unbounded tail
        do not count: a normal demand is negative somewhere, and users do not mean that.
        """
        cells, count = self._cells, len(self._cells.axis)
        if count == 0 or (count > MAX_CELLS and self._asked != "importance"):
            return None
        distances = [0, -BASE_DISTANCE, BASE_DISTANCE] if self.probes_are_cheap and cells.axis[-1] else [0]
        bases = special.ndtr(np.array(distances) / math.sqrt(len(cells.spans)))
        index = np.tile(np.arange(count), len(bases))
        probes = Probes(self.population, bases.repeat(count), cells.axis[index], cells.inside(index, 0.5))
        with suppress(InputError):  # such as a D that is not convex in a far tail; a sample would say so
            found = self.tally(replace(self.model, scenarios=probes), x, probes.count)
            if not found.complete:
                raise Stop("time_limit")
            broken = (found.sums[rows.BREACHES] > 0) | (found.sums[rows.UNBOUNDED_WEIGHT] > 0)
            costs = np.where(broken | (found.sums[rows.FAILURES] > 0), np.nan, found.sums[rows.COST])
            self._learn(costs.reshape(len(bases), count), self.model.first.objective(x))
            self._neglected = float(cells.probabilities[index] @ broken) / len(bases)
            if len(real := np.flatnonzero(broken & cells.bounded[index])):
                return self.tally(self.over(probes.only(real), x), x, 1)
        return None

    def _learn(self, costs: Floats, first_stage_cost: float) -> None:
        """`costs` is bases × cells, NaN where unknown. An effect is the distance from the axis's median."""
        cells, effects, medians = self._cells, np.zeros(costs.shape), []
        for base, row in enumerate(costs):
            for span in cells.spans:
                known = span.start + np.flatnonzero(~np.isnan(row[span]))
                if len(known):
                    order = known[np.argsort(row[known], kind="stable")]
                    mass = np.cumsum(cells.probabilities[order])
                    median = row[order[mass.searchsorted(0.5 * mass[-1])]]
                    effects[base, known] = np.abs(row[known] - median)
                    medians += [median] * (base == 0)
        if medians:
            self._level = first_stage_cost + float(np.median(medians))
        effects[effects < 1e-7 * (1 + abs(self._level))] = 0
        # An outcome that this x hedges against must still be sampled, or the next x would drop the hedge.
        self._effects = np.maximum(self._effects, effects.mean(axis=0))
        variances = cells.probabilities * self._effects**2
        rare = variances[cells.probabilities < RARE].sum() > RARE_SHARE * variances.sum()
        if self._asked == "importance" or (self._asked == "auto" and (rare or self._tilt)):
            self._tilt = Tilt(cells, self._effects) if self._effects.any() else None
        elif rare and not self._warned:
            self._warned = True
            warn(f"rare outcomes dominate the cost's variance, and {self._asked} sampling may miss them")
