"""A shard that evaluates one decision in its scenarios, and keeps nothing of them but sums."""

import math
import time
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.twostage.base_shard import SecondStageShard
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED
from scenarist.workers.twostage.feasibility import FeasibilityCut, deepest, feasibility_cuts
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.sampling.dual_planes import DualPlanes
from scenarist.workers.twostage.sampling.histogram import Grid, Histogram
from scenarist.workers.twostage.subproblems import STATUS_OF, CertifiedSolutions

# A tally is a table with a column for each group of scenarios. Its first three rows count scenarios:
SOLVES = 0  # all that were attempted
INFEASIBLE_COUNT = 1  # those that are infeasible
FAILURES = 2  # those that no solver could solve
# The other rows are sums weighted by probability:
COST = 3  # of an upper bound on the recourse cost, over the scenarios that have an optimum
ERROR = 4  # of that bound's distance from the lower bound
INFEASIBLE_WEIGHT = 5
UNBOUNDED_WEIGHT = 6
CONTROL = 7  # of the control variate, if there is one
ROW_COUNT = 8

INTEGER_GAP = 1e-7  # the relative gap to which a second stage with integer variables is solved
MAX_ENTRIES_AT_ONCE = 2**18  # of ξ, when only the control variate is evaluated


@dataclass
class ChunkTally:
    """The tally of one chunk of scenarios."""

    first_group: int
    sums: Floats  # a column for each group that the chunk touches, from `first_group` on
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    failed: int | None = None  # a scenario that no solver could solve
    work: int = 0


class TallyShard(SecondStageShard):
    """Solves each of its scenarios once, at a given decision.

    `integer` marks second-stage variables that must be whole; such a stage yields no feasibility cuts. If the
    model has a `population`, cuts are the aim, and not every infeasible scenario need be recognised.
    """

    def __init__(
        self, model: TwoStageModel, partition: Partition, mean: Floats, integer: Flags | None = None
    ) -> None:
        super().__init__(model, partition, range(len(partition.chunks) - 1), mean)
        self._integer = integer if integer is not None and integer.any() else None

    def tally(
        self, x: Floats, grid: Grid | None, planes: DualPlanes | None, seconds: float = math.inf
    ) -> tuple[list[ChunkTally], Histogram | None]:
        """Return the tallies of the chunks that there was time to begin.

        With a `grid`, the histogram of their recourse costs is returned too. `planes` is the control variate.
        """
        deadline = time.monotonic() + seconds
        histogram = Histogram(grid) if grid else None
        tallies = []
        for chunk_start, chunk_stop in pairwise(self._edges):
            groups = self._partition.groups_of(chunk_start, chunk_stop)
            tally = ChunkTally(groups.start, np.zeros((ROW_COUNT, len(groups))))
            tallies.append(tally)
            for start, stop in self._batches(chunk_start, chunk_stop):
                xi, weights = self._model.scenarios.block(start, stop)
                values = self._realise(xi, start)
                solved = self._solve_batch(values, x, deadline)
                if time.monotonic() > deadline:
                    return tallies, histogram
                self._note_cuts_and_failures(tally, solved, values, x, start)
                if histogram:
                    histogram.add(_extended_costs(solved), weights)
                control = self._control_values(planes, xi, x) if planes else np.zeros(len(weights))
                self._add_by_group(tally, self._scenario_rows(solved, weights, control, x), start, stop)
        return tallies, histogram

    def dual_planes(self, x: Floats, seconds: float = math.inf) -> list[DualPlanes] | None:
        """Return the dual planes of the scenarios that have an optimum, or None if time runs out."""
        deadline = time.monotonic() + seconds
        parts = []
        for chunk_start, chunk_stop in pairwise(self._edges):
            for start, stop in self._batches(chunk_start, chunk_stop):
                xi, _ = self._model.scenarios.block(start, stop)
                solved = self._solve_batch(self._realise(xi, start), x, deadline)
                if time.monotonic() > deadline:
                    return None
                optimal = solved.status == OPTIMAL
                planes = DualPlanes.from_solutions(
                    self._model.second,
                    x,
                    xi=xi[:, optimal],
                    y=solved.y[:, optimal],
                    z=solved.z[:, optimal],
                    costs=solved.lower[optimal],
                )
                parts.append(planes)
        return parts

    def control_sums(
        self, x: Floats, planes: DualPlanes, seconds: float = math.inf
    ) -> list[tuple[int, Floats]] | None:
        """Return each chunk's first group and its CONTROL row, with no solves, or None if time runs out."""
        deadline = time.monotonic() + seconds
        step = max(MAX_ENTRIES_AT_ONCE // planes.slopes.shape[1], 1)
        replies = []
        for chunk_start, chunk_stop in pairwise(self._edges):
            groups = self._partition.groups_of(chunk_start, chunk_stop)
            sums = np.zeros(len(groups))
            for start in range(chunk_start, chunk_stop, step):
                stop = min(start + step, chunk_stop)
                xi, weights = self._model.scenarios.block(start, stop)
                touched, edges = self._partition.group_edges(start, stop)
                columns = slice(touched.start - groups.start, touched.stop - groups.start)
                sums[columns] += np.add.reduceat(weights * self._control_values(planes, xi, x), edges[:-1])
                if time.monotonic() > deadline:
                    return None
            replies.append((groups.start, sums))
        return replies

    def _solve_batch(self, values: Floats, x: Floats, deadline: float) -> CertifiedSolutions:
        """Solve the scenarios whose random entries are the columns of `values`."""
        if self._integer is None:
            needs_every_ray = not self._model.population
            return self._solve_cold(values, x, needs_every_ray, deadline)
        size = values.shape[1]
        status = np.full(size, FAILED, np.int8)
        lower, upper = np.zeros((2, size))
        for s in range(size):
            program = replace(self._model.second.program(values[:, s], x), integer=self._integer)
            solution = solve_program(program, deadline, INTEGER_GAP)
            status[s] = STATUS_OF.get(solution.outcome, FAILED)
            lower[s], upper[s] = solution.bound, solution.value
        no_vectors = np.empty((0, size))  # neither the solutions nor the duals are needed
        return CertifiedSolutions(status, no_vectors, no_vectors, lower, upper, 0, None)

    def _note_cuts_and_failures(
        self, tally: ChunkTally, solved: CertifiedSolutions, values: Floats, x: Floats, start: int
    ) -> None:
        """Add to a tally the work, feasibility cuts and first failure of the batch that begins at `start`."""
        tally.work += solved.work
        if self._integer is None:
            cuts = feasibility_cuts(self._model, self._subproblems.certifier, x, start, values, solved)
            tally.feasibility_cuts = deepest(tally.feasibility_cuts + cuts)
        failures = np.flatnonzero(solved.status == FAILED)
        if len(failures):
            tally.failed = start + int(failures[0])

    def _control_values(self, planes: DualPlanes, xi: Floats, x: Floats) -> Floats:
        return self._model.objective_contributions(planes.value(xi), x)

    def _scenario_rows(
        self, solved: CertifiedSolutions, weights: Floats, control: Floats, x: Floats
    ) -> Floats:
        """Return the rows of a tally, from SOLVES to CONTROL, with a column for each scenario of a batch."""
        model = self._model
        infeasible = solved.status == INFEASIBLE
        unbounded = solved.status == UNBOUNDED
        has_cost = solved.status == OPTIMAL
        lower = np.where(has_cost, solved.lower, 0.0)
        upper = np.where(has_cost, solved.upper, 0.0)
        if model.risk and model.risk.weight == 1:  # pure CVaR does not see how low a low cost is
            lower[unbounded] = upper[unbounded] = model.threshold(x)
            has_cost = has_cost | unbounded
            unbounded = np.zeros_like(unbounded)
        lower = has_cost * model.objective_contributions(lower, x)
        upper = has_cost * model.objective_contributions(upper, x)
        counts = [np.ones(len(weights)), infeasible, solved.status == FAILED]
        weighted = weights * np.array([upper, upper - lower, infeasible, unbounded, control])
        return np.vstack([*counts, weighted])

    def _add_by_group(self, tally: ChunkTally, rows: Floats, start: int, stop: int) -> None:
        """Add the columns of scenarios start … stop − 1 to those of their groups."""
        groups, edges = self._partition.group_edges(start, stop)
        columns = slice(groups.start - tally.first_group, groups.stop - tally.first_group)
        tally.sums[:, columns] += np.add.reduceat(rows, edges[:-1], axis=1)


def _extended_costs(solved: CertifiedSolutions) -> Floats:
    """Return each scenario's recourse cost: −∞ if it is unbounded, and +∞ if it has no solution."""
    return np.select([solved.status == OPTIMAL, solved.status == UNBOUNDED], [solved.upper, -np.inf], np.inf)
