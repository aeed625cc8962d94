"""A worker's share of the scenarios. It answers a first-stage point with cuts."""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.core.cache_budget import reserve_cache
from scenarist.workers.twostage.batch import FAILED, OPTIMAL, UNBOUNDED, Request, Starts
from scenarist.workers.twostage.feasibility import FeasibilityCut, deepest, feasibility_cuts
from scenarist.workers.twostage.holder import ScenarioHolder
from scenarist.workers.twostage.recession import recession_scenarios, recession_stage
from scenarist.workers.twostage.subproblems import Solved, Subproblems

LARGEST_CURVATURE = 200  # first-stage variables; each reply carries the square of this
CURVATURE_CHUNKS = 64  # about how many replies carry one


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


class RecourseShard(ScenarioHolder):
    def split(self, parts: int) -> list[Self]:
        """The parts take over their warm starts."""
        shards = super().split(parts)
        if "_chunks" in vars(self):
            for shard in shards:
                own = (self._chunks[number - self._numbers.start] for number in shard._numbers)
                shard._chunks = [[replace(run, data=None) for run in runs] for runs in own]
        return shards

    @cached_property
    def _chunks(self) -> list[list[_Run]]:
        return [[_Run(*run) for run in self._batches(*chunk)] for chunk in pairwise(self._edges)]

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
                scenario = run.start + int(run.contradictory[0])
                reply.feasibility_cuts = [FeasibilityCut.hopeless(self._model, scenario, x)]
                break
            cold = run.starts is None
            if run.starts is None:
                run.starts = self._cold_starts(run.stop - run.start, x)
            weights = self._curvature_weights(number, run, probabilities)
            request = Request(cold, epsilon, curvature_weights=weights)
            solved = self._subproblems.solve(values, x, run.starts, request, deadline)
            if time.monotonic() > deadline:
                break
            if solved.curvature is not None and weights is not None:
                reply.curvature = solved.curvature + (0 if reply.curvature is None else reply.curvature)
                reply.curvature_weight += float(weights.sum())
            self._add(reply, run, x, values, probabilities, solved)
        return reply

    def _curvature_weights(self, number: int, run: _Run, probabilities: Floats) -> Floats | None:
        """The probabilities of a scattered few scenarios, and zero for the rest."""
        stride = max(1, (len(self._partition.chunks) - 1) // CURVATURE_CHUNKS) | 1
        if not self._model.smooth or self._model.first.n > LARGEST_CURVATURE or number % stride:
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
                if risk := self._model.risk:  # which is positively homogeneous
                    threshold = self._model.threshold(direction)
                    counted = risk.value(np.where(status == OPTIMAL, counted, threshold), threshold)
                rates[-1] += (
                    float(probabilities @ counted) if np.isin(status, (OPTIMAL, UNBOUNDED)).all() else np.inf
                )
        return rates

    def _data(self, run: _Run) -> tuple[Floats, Floats]:
        if run.data is not None:
            return run.data
        xi, probabilities = self._model.scenarios.block(run.start, run.stop)
        data = self._realise(xi, run.start, check=run.contradictory is None), probabilities.copy()
        if run.contradictory is None:
            run.contradictory = self._subproblems.contradictory(data[0])
        if reserve_cache(self, data[0].size + data[1].size):
            run.data = data
        return data

    def _add(
        self, reply: ChunkReply, run: _Run, x: Floats, values: Floats, probabilities: Floats, solved: Solved
    ) -> None:
        reply.solves += run.stop - run.start
        reply.work += solved.work
        reply.fallbacks += solved.fallbacks
        model, certifier, status = self._model, self._subproblems.certifier, solved.status
        unsolved = np.flatnonzero(status != OPTIMAL)
        if len(unsolved):
            cuts = feasibility_cuts(model, certifier, x, run.start, values, solved)
            reply.feasibility_cuts = deepest(reply.feasibility_cuts + cuts)
            # A scenario of probability zero must be feasible, but its cost does not count. Nor does pure
            # CVaR see how low a low cost is.
            pure = model.risk is not None and model.risk.weight == 1
            costless = (status == UNBOUNDED) & ((probabilities == 0) | pure)
            for s in np.flatnonzero((status == UNBOUNDED) & ~costless)[:1].tolist():
                reply.unbounded = run.start + s if reply.unbounded is None else reply.unbounded
            for s in np.flatnonzero(status == FAILED)[:1].tolist():
                reply.failed = run.start + s
            solved.z[:, unsolved] = 0
            solved.lower[unsolved] = solved.upper[unsolved] = model.threshold(x) if pure else 0
            unsolved = unsolved[~costless[unsolved]]
        weighted = probabilities * model.counted(solved.lower, x)
        weighted[unsolved] = -np.inf
        groups, edges = self._partition.cut(run.start, run.stop)
        touched = slice(groups.start - reply.first_group, groups.stop - reply.first_group)
        reply.lower[touched] += np.add.reduceat(weighted, edges[:-1])
        reply.upper += (
            np.inf if len(unsolved) else float((probabilities * model.counted(solved.upper, x)).sum())
        )
        if model.risk:
            in_cost, in_threshold = model.risk.rates(solved.lower, model.threshold(x))
            sums = np.add.reduceat(probabilities * in_threshold, edges[:-1])
            reply.slopes[touched, -1] += model.threshold_unit * sums
            probabilities = probabilities * in_cost
        reply.slopes[touched] += certifier.slopes(values, solved.z, probabilities, edges)
