"""A shard that prices one decision in its scenarios, keeping nothing of them but sums."""

import math
import time
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED
from scenarist.workers.twostage.feasibility import FeasibilityCut, deepest, feasibility_cuts
from scenarist.workers.twostage.holder import ScenarioHolder
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram
from scenarist.workers.twostage.sampling.planes import Planes
from scenarist.workers.twostage.subproblems import STATUS_OF, Solved

# The rows of a tally: plain counts, then sums weighted by probability.
ROWS = range(8)
SOLVES, BREACHES, FAILURES, COST, ERROR, INFEASIBLE_WEIGHT, UNBOUNDED_WEIGHT, CONTROL = ROWS
INTEGER_GAP = 1e-7
APPROXIMATED_AT_ONCE = 2**18  # numbers


@dataclass
class ChunkTally:
    """`sums` has a column for each group that the chunk touches. COST omits unsolved scenarios."""

    first_group: int
    sums: Floats
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    failed: int | None = None  # a scenario that no solver could solve
    work: int = 0


class TallyShard(ScenarioHolder):
    def __init__(
        self, model: Model, partition: Partition, mean: Floats, integer: Flags | None = None
    ) -> None:
        """`integer` marks second-stage variables that must be whole; such a stage yields no cuts.

        If the model has a `law`, cuts are the aim, and not every infeasible scenario need be recognised.
        """
        super().__init__(model, partition, range(len(partition.chunks) - 1), mean)
        self._integer = integer if integer is not None and integer.any() else None

    def tally(
        self, x: Floats, grid: Grid | None, planes: Planes | None, seconds: float = math.inf
    ) -> tuple[list[ChunkTally], Histogram | None]:
        """The chunks reached in the time, and the histogram of their recourse costs if a grid is given."""
        deadline, tallies = time.monotonic() + seconds, []
        histogram = Histogram(grid) if grid else None
        for start, stop in pairwise(self._edges):
            groups = self._partition.groups_of(start, stop)
            tallies.append(ChunkTally(groups.start, np.zeros((len(ROWS), len(groups)))))
            for run in self._batches(start, stop):
                if not self._add(tallies[-1], histogram, planes, *run, x, deadline):
                    return tallies, histogram
        return tallies, histogram

    def planes(self, x: Floats, seconds: float = math.inf) -> list[Planes] | None:
        """The duals of the scenarios that have an optimum; None if time ran out."""
        deadline, found = time.monotonic() + seconds, []
        for start, stop in (run for chunk in pairwise(self._edges) for run in self._batches(*chunk)):
            xi = self._model.scenarios.block(start, stop)[0]
            solved = self._solve(self._realise(xi, start), x, deadline)
            if time.monotonic() > deadline:
                return None
            good = solved.status == OPTIMAL
            found.append(
                Planes.of(
                    self._model.second,
                    x,
                    xi[:, good],
                    solved.y[:, good],
                    solved.z[:, good],
                    solved.lower[good],
                )
            )
        return found

    def approximate(
        self, x: Floats, planes: Planes, seconds: float = math.inf
    ) -> list[tuple[int, Floats]] | None:
        """The CONTROL sums alone, from each chunk's first group on; None if time ran out."""
        deadline, sums = time.monotonic() + seconds, []
        step = max(APPROXIMATED_AT_ONCE // planes.slopes.shape[1], 1)
        for first, last in pairwise(self._edges):
            groups = self._partition.groups_of(first, last)
            sums.append((groups.start, np.zeros(len(groups))))
            for start in range(first, last, step):
                xi, weights = self._model.scenarios.block(start, min(start + step, last))
                touched, edges = self._partition.cut(start, start + len(weights))
                own = np.add.reduceat(weights * self._model.counted(planes.value(xi), x), edges[:-1])
                sums[-1][1][touched.start - groups.start :][: len(own)] += own
                if time.monotonic() > deadline:
                    return None
        return sums

    def _add(
        self,
        tally: ChunkTally,
        histogram: Histogram | None,
        planes: Planes | None,
        start: int,
        stop: int,
        x: Floats,
        deadline: float,
    ) -> bool:
        """Returns whether there was time."""
        model = self._model
        xi, weights = model.scenarios.block(start, stop)
        values = self._realise(xi, start)
        solved = self._solve(values, x, deadline)
        if time.monotonic() > deadline:
            return False
        status, lower, upper = solved.status, solved.lower, solved.upper
        tally.work += solved.work
        if self._integer is None:
            cuts = feasibility_cuts(model, self._subproblems.certifier, x, start, values, solved)
            tally.feasibility_cuts = deepest(tally.feasibility_cuts + cuts)
        for s in np.flatnonzero(status == FAILED)[:1].tolist():
            tally.failed = start + s

        infeasible, unbounded, counts = status == INFEASIBLE, status == UNBOUNDED, status == OPTIMAL
        lower[~counts] = upper[~counts] = 0
        if histogram:
            histogram.add(np.select([counts, unbounded], [upper, -np.inf], np.inf), weights)
        if model.risk and model.risk.weight == 1:  # pure CVaR does not see how low a low cost is
            lower[unbounded] = upper[unbounded] = model.threshold(x)
            counts, unbounded = counts | unbounded, np.zeros_like(unbounded)
        lower, upper = (counts * model.counted(costs, x) for costs in (lower, upper))
        control = model.counted(planes.value(xi), x) if planes else np.zeros(len(weights))
        weighted = weights * np.array([upper, upper - lower, infeasible, unbounded, control])
        groups, edges = self._partition.cut(start, stop)
        touched = slice(groups.start - tally.first_group, groups.stop - tally.first_group)
        rows = np.vstack([np.ones(len(weights)), infeasible, status == FAILED, weighted])
        tally.sums[:, touched] += np.add.reduceat(rows, edges[:-1], axis=1)
        return True

    def _solve(self, values: Floats, x: Floats, deadline: float) -> Solved:
        if self._integer is None:
            return self._solve_once(values, x, not self._model.population, deadline)
        size = values.shape[1]
        status, (lower, upper) = np.full(size, FAILED, np.int8), np.zeros((2, size))
        for s in range(size):
            program = replace(self._model.second.program(values[:, s], x), integer=self._integer)
            found = solve_program(program, deadline, INTEGER_GAP)
            status[s], lower[s], upper[s] = STATUS_OF.get(found.outcome, FAILED), found.bound, found.value
        return Solved(status, np.empty((0, size)), np.empty((0, size)), lower, upper, 0, None)
