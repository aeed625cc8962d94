"""A worker's share of the scenarios. It answers a first-stage point with cuts."""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from scenarist.problems.arrays import Floats, Ints
from scenarist.problems.errors import InputError
from scenarist.problems.scenarios import Table
from scenarist.problems.twostage.convexity import check_scenario_hessians
from scenarist.problems.twostage.model import Model
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Request, Starts
from scenarist.workers.twostage.partition import Partition, even_edges
from scenarist.workers.twostage.recession import recession_scenarios, recession_stage
from scenarist.workers.twostage.subproblems import Solved, Subproblems, subproblems_of

CACHED_NUMBERS = 2**25  # scenario data kept between rounds; the rest is made again each time
NUMBERS_PER_BATCH = 2**17
LARGEST_CURVATURE = 200  # first-stage variables; each reply carries the square of this
CURVATURE_CHUNKS = 64  # about how many replies carry one
CUTS_PER_CHUNK = 4  # feasibility cuts


@dataclass(frozen=True)
class FeasibilityCut:
    """depth + slope'(x′ − x) ≤ 0 holds at every x′ that is feasible in this scenario."""

    scenario: int
    depth: float
    slope: Floats


@dataclass
class ChunkReply:
    """Probability-weighted sums for the groups that a chunk touches, from `first_group` on.

    A group with an unsolved scenario has lower = −∞.
    """

    chunk: int
    first_group: int
    lower: Floats
    slopes: Floats
    upper: float = 0.0
    curvature: Floats | None = None  # summed over a few scenarios ...
    curvature_weight: float = 0.0  # ... of this total probability
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    unbounded: int | None = None  # a scenario whose cost has no lower bound
    failed: int | None = None  # a scenario that no solver could solve
    solves: int = 0
    work: int = 0
    fallbacks: int = 0


@dataclass
class _Run:
    """One batch of a chunk, with what is kept between rounds."""

    start: int
    stop: int
    starts: Starts | None = None
    data: tuple[Floats, Floats] | None = None
    contradictory: Ints | None = None


class RecourseShard:
    def __init__(self, model: Model, partition: Partition, chunks: range, mean: Floats) -> None:
        """`mean` is the mean ξ of all scenarios, whose solution is every chunk's first warm start."""
        self._mean = mean
        self._partition, self._numbers = partition, chunks
        self._edges = partition.chunks[chunks.start : chunks.stop + 1].tolist()
        self._model = replace(model, scenarios=model.scenarios.restricted(self._edges[0], self._edges[-1]))
        self._cached = 0
        self._seeded: tuple[Floats, Starts] | None = None

    def split(self, parts: int) -> list["RecourseShard"]:
        """Shards of consecutive chunks, which take over their warm starts."""
        shards = []
        for start, stop in pairwise(even_edges(len(self._numbers), parts).tolist()):
            shards.append(RecourseShard(self._model, self._partition, self._numbers[start:stop], self._mean))
            if "_chunks" in vars(self):
                shards[-1]._chunks = [
                    [replace(run, data=None) for run in runs] for runs in self._chunks[start:stop]
                ]
        return shards

    @cached_property
    def _subproblems(self) -> Subproblems:
        return subproblems_of(self._model.second)

    @cached_property
    def _chunks(self) -> list[list[_Run]]:
        stage = self._model.second
        width = stage.n + stage.m + len(stage.positions) // 4
        longest = max(1, min(self._subproblems.engine.longest_batch, NUMBERS_PER_BATCH // width))
        return [
            [
                _Run(*run)
                for run in pairwise((start + even_edges(stop - start, -((start - stop) // longest))).tolist())
            ]
            for start, stop in pairwise(self._edges)
        ]

    def evaluate(
        self, x: Floats, epsilon: float, step: int = 1, multiples: bool = True, seconds: float = math.inf
    ) -> list[ChunkReply] | None:
        """Solve scenarios to within `epsilon`, in the chunks whose numbers are multiples of `step` or in
        the others. Returns a reply per chunk, or None if time ran out."""
        deadline, replies = time.monotonic() + seconds, []
        for number, runs in zip(self._numbers, self._chunks, strict=True):
            if (number % step == 0) == multiples:
                replies.append(self._evaluate_chunk(number, runs, x, epsilon, deadline))
                if time.monotonic() > deadline:
                    return None
        return replies

    def _evaluate_chunk(
        self, number: int, runs: list[_Run], x: Floats, epsilon: float, deadline: float
    ) -> ChunkReply:
        groups = self._partition.groups_of(runs[0].start, runs[-1].stop)
        reply = ChunkReply(number, groups.start, np.zeros(len(groups)), np.zeros((len(groups), len(x))))
        for run in runs:
            values, probabilities = self._data(run)
            assert run.contradictory is not None
            if len(run.contradictory):
                reply.lower[:], reply.upper = -np.inf, np.inf
                reply.feasibility_cuts = [FeasibilityCut(run.start + int(run.contradictory[0]), 1.0, 0 * x)]
                break
            cold = run.starts is None
            if run.starts is None:
                run.starts = self._subproblems.engine.new_starts(run.stop - run.start)
                if run.starts.size:  # an interior-point engine keeps none
                    run.starts[0] = self._seed(x)[0]
            weights = self._curvature_weights(number, run, probabilities)
            request = Request(cold, epsilon, curvature_weights=weights)
            solved = self._subproblems.solve(values, x, run.starts, request, deadline)
            if time.monotonic() > deadline:
                break
            if solved.curvature is not None and weights is not None:
                reply.curvature = solved.curvature + (0 if reply.curvature is None else reply.curvature)
                reply.curvature_weight += float(weights.sum())
            self._add(reply, run, values, probabilities, solved)
        return reply

    def _seed(self, x: Floats) -> Starts:
        if self._seeded is None or not np.array_equal(self._seeded[0], x):
            engine, values = self._subproblems.engine, self._model.second.realise(self._mean[:, None])
            starts = engine.new_starts(1)
            self._subproblems.attempt(self._subproblems.certifier.pose(values, x), starts, Request(cold=True))
            self._seeded = x, starts
        return self._seeded[1]

    def _curvature_weights(self, number: int, run: _Run, probabilities: Floats) -> Floats | None:
        """The probabilities of a scattered few scenarios, and zero for the rest."""
        stride = max(1, (len(self._partition.chunks) - 1) // CURVATURE_CHUNKS) | 1
        if not self._model.second.quadratic or self._model.first.n > LARGEST_CURVATURE or number % stride:
            return None
        count = int(self._partition.chunks[-1])
        share = stride * min(max(count // 16, 128), 4096) / count
        # Steps of the golden ratio line up with no factor's period.
        position = np.arange(run.start, run.stop) * 0.6180339887498949
        return np.where(position - np.floor(position) < share, probabilities, 0.0)

    def growth(self, direction: Floats, seconds: float = math.inf) -> list[float] | None:
        """Per chunk, an upper bound on the rate at which expected recourse grows far along `direction`."""
        deadline, stage = time.monotonic() + seconds, self._model.second
        far = Subproblems(recession_stage(stage))
        rates = []
        for runs in self._chunks:
            rates.append(0.0)
            for run in runs:
                values, probabilities = self._data(run)
                distinct, index = np.unique(
                    np.vstack([far.stage.realise(recession_scenarios(stage, values)), 0 * probabilities]),
                    axis=1,
                    return_inverse=True,
                )
                starts = far.engine.new_starts(distinct.shape[1])
                solved = far.solve(
                    np.ascontiguousarray(distinct[:-1]), direction, starts, Request(cold=True), deadline
                )
                if time.monotonic() > deadline:
                    return None
                status = solved.status[index]
                counted = np.where(status == OPTIMAL, solved.upper[index], 0.0)
                rates[-1] += (
                    float(probabilities @ counted) if np.isin(status, (OPTIMAL, UNBOUNDED)).all() else np.inf
                )
        return rates

    def _data(self, run: _Run) -> tuple[Floats, Floats]:
        if run.data is not None:
            return run.data
        stage, scenarios = self._model.second, self._model.scenarios
        xi, probabilities = scenarios.block(run.start, run.stop)
        data = np.ascontiguousarray(stage.realise(xi)), probabilities.copy()
        if run.contradictory is None:
            for s in np.flatnonzero(np.isnan(data[0]).any(axis=0)):
                raise InputError(f"{scenarios.label(run.start + int(s))} holds NaN")
            if stage.is_random("D") and not isinstance(scenarios, Table):
                check_scenario_hessians("D", stage, data[0], lambda s: scenarios.label(run.start + s))
            run.contradictory = self._subproblems.contradictory(data[0])
        if self._cached < CACHED_NUMBERS:
            run.data = data
            self._cached += data[0].size + data[1].size
        return data

    def _add(
        self, reply: ChunkReply, run: _Run, values: Floats, probabilities: Floats, solved: Solved
    ) -> None:
        reply.solves += run.stop - run.start
        reply.work += solved.work
        reply.fallbacks += solved.fallbacks
        certifier, status = self._subproblems.certifier, solved.status
        unsolved = np.flatnonzero(status != OPTIMAL)
        if len(unsolved):
            infeasible = unsolved[status[unsolved] == INFEASIBLE]
            deepest = infeasible[np.argsort(-solved.lower[infeasible], kind="stable")[:CUTS_PER_CHUNK]]
            rays = values.take(deepest, axis=1), solved.z.take(deepest, axis=1)
            slopes = certifier.slopes(*rays, np.ones(len(deepest)), np.arange(len(deepest) + 1))
            for s, slope in zip(deepest.tolist(), slopes, strict=True):
                reply.feasibility_cuts.append(FeasibilityCut(run.start + s, float(solved.lower[s]), slope))
            reply.feasibility_cuts = sorted(reply.feasibility_cuts, key=lambda cut: -cut.depth)[
                :CUTS_PER_CHUNK
            ]
            # A scenario of probability zero must be feasible, but its cost does not count.
            costless = (status == UNBOUNDED) & (probabilities == 0)
            for s in np.flatnonzero((status == UNBOUNDED) & ~costless)[:1].tolist():
                reply.unbounded = run.start + s if reply.unbounded is None else reply.unbounded
            for s in np.flatnonzero(status == FAILED)[:1].tolist():
                reply.failed = run.start + s
            solved.z[:, unsolved] = solved.lower[unsolved] = solved.upper[unsolved] = 0
            unsolved = unsolved[~costless[unsolved]]
        weighted = probabilities * solved.lower
        weighted[unsolved] = -np.inf
        groups = self._partition.groups_of(run.start, run.stop)
        edges = (
            np.clip(self._partition.groups[groups.start : groups.stop + 1], run.start, run.stop) - run.start
        )
        touched = slice(groups.start - reply.first_group, groups.stop - reply.first_group)
        reply.lower[touched] += np.add.reduceat(weighted, edges[:-1])
        reply.slopes[touched] += certifier.slopes(values, solved.z, probabilities, edges)
        reply.upper += np.inf if len(unsolved) else float((probabilities * solved.upper).sum())
