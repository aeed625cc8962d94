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
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Starts
from scenarist.workers.twostage.partition import Partition, even_edges
from scenarist.workers.twostage.recession import recession_scenarios, recession_stage
from scenarist.workers.twostage.subproblems import Solved, Subproblems

CACHED_NUMBERS = 2**25  # scenario data kept between rounds; the rest is made again each time
NUMBERS_PER_BATCH = 2**17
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

    first_group: int
    lower: Floats
    slopes: Floats
    upper: float = 0.0
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    unbounded: int | None = None  # a scenario whose cost has no lower bound
    failed: int | None = None  # a scenario that no solver could solve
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
    def __init__(self, model: Model, partition: Partition, chunks: range) -> None:
        self._edges = partition.chunks[chunks.start : chunks.stop + 1].tolist()
        self._model = replace(model, scenarios=model.scenarios.restricted(self._edges[0], self._edges[-1]))
        self._groups = partition.groups
        self._cached = 0

    @cached_property
    def _subproblems(self) -> Subproblems:
        return Subproblems(self._model.second)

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

    def evaluate(self, x: Floats, epsilon: float, seconds: float = math.inf) -> list[ChunkReply] | None:
        """One reply per chunk, each scenario solved to within `epsilon`; None if time ran out."""
        deadline, replies = time.monotonic() + seconds, []
        for runs in self._chunks:
            first, last = np.searchsorted(self._groups, [runs[0].start, runs[-1].stop - 1], "right") - 1
            reply = ChunkReply(int(first), np.zeros(last - first + 1), np.zeros((last - first + 1, len(x))))
            for before, run in zip([None, *runs], runs, strict=False):
                values, probabilities = self._data(run)
                assert run.contradictory is not None
                if len(run.contradictory):
                    reply.lower[:], reply.upper = -np.inf, np.inf
                    reply.feasibility_cuts = [
                        FeasibilityCut(run.start + int(run.contradictory[0]), 1.0, 0 * x)
                    ]
                    break
                cold = run.starts is None
                if run.starts is None:
                    run.starts = self._subproblems.engine.new_starts(run.stop - run.start)
                    if before and before.starts is not None:
                        run.starts[0] = before.starts[-1]
                solved = self._subproblems.solve(values, x, run.starts, cold, epsilon, deadline)
                if time.monotonic() > deadline:
                    return None
                self._add(reply, run, values, probabilities, solved)
            replies.append(reply)
        return replies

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
                    np.ascontiguousarray(distinct[:-1]), direction, starts, True, 0.0, deadline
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
        first, last = np.searchsorted(self._groups, [run.start, run.stop - 1], "right") - 1
        edges = np.clip(self._groups[first : last + 2], run.start, run.stop) - run.start
        touched = slice(first - reply.first_group, last + 1 - reply.first_group)
        reply.lower[touched] += np.add.reduceat(weighted, edges[:-1])
        reply.slopes[touched] += certifier.slopes(values, solved.z, probabilities, edges)
        reply.upper += np.inf if len(unsolved) else float((probabilities * solved.upper).sum())
