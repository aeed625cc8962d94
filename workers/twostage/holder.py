"""What every shard of second-stage problems does: hold a run of chunks, and make their scenarios."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.convexity import check_scenario_hessians
from scenarist.problems.twostage.model import Model
from scenarist.problems.uncertainty.scenarios import Table
from scenarist.workers.twostage.batch import INFEASIBLE, Answers, Request, Starts
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.subproblems import Solved, Subproblems, subproblems_of

NUMBERS_PER_BATCH = 2**17


class ScenarioHolder:
    disposable: ClassVar[bool] = True

    def __init__(self, model: Model, partition: Partition, chunks: range, mean: Floats) -> None:
        """`mean` is the mean ξ of all scenarios, whose solution is every batch's first warm start."""
        self._model, self._partition, self._mean = model, partition, mean
        self._seeded: tuple[Floats, Starts] | None = None
        self._hold(chunks)

    def _hold(self, chunks: range) -> None:
        self._numbers, self._edges = chunks, self._partition.chunks[chunks.start : chunks.stop + 1].tolist()
        own = self._model.scenarios.restricted(self._edges[0], self._edges[-1])
        self._model = replace(self._model, scenarios=own)

    def split(self, parts: int) -> list[Self]:
        """Shards of consecutive chunks."""
        shards = []
        for start, stop in pairwise(even_edges(len(self._numbers), parts).tolist()):
            shards.append(copy(self))
            vars(shards[-1]).pop("_subproblems", None)
            shards[-1]._hold(self._numbers[start:stop])
        return shards

    @cached_property
    def _subproblems(self) -> Subproblems:
        return subproblems_of(self._model.second)

    def _batches(self, start: int, stop: int) -> list[tuple[int, int]]:
        """A chunk, cut into runs short enough to solve at once."""
        stage = self._model.second
        width = stage.n + stage.m + len(stage.positions) // 4
        longest = max(1, min(self._subproblems.engine.longest_batch, NUMBERS_PER_BATCH // width))
        return list(pairwise((start + even_edges(stop - start, -((start - stop) // longest))).tolist()))

    def _realise(self, xi: Floats, start: int, check: bool = True) -> Floats:
        stage, scenarios = self._model.second, self._model.scenarios
        values = np.ascontiguousarray(stage.realise(xi))
        if check:
            for s in np.flatnonzero(np.isnan(values).any(axis=0)):
                raise InputError(f"{scenarios.label(start + int(s))} holds NaN")
            if stage.is_random("D") and not isinstance(scenarios, Table):
                check_scenario_hessians("D", stage, values, lambda s: scenarios.label(start + s))
        return values

    def _solve_once(self, values: Floats, x: Floats, every_ray: bool, deadline: float = math.inf) -> Solved:
        """From cold. A scenario whose own bounds cross is INFEASIBLE, with no ray and an infinite breach."""
        subproblems, stage, size = self._subproblems, self._model.second, values.shape[1]
        request = Request(cold=True, every_ray=every_ray)
        if not len(crossed := subproblems.contradictory(values)):
            return subproblems.solve(values, x, self._cold_starts(size, x), request, deadline)
        blank, (lower, upper) = Answers.blank(stage.n, stage.m, size), np.full((2, size), np.inf)
        solved = Solved(np.full(size, INFEASIBLE, np.int8), blank.y, blank.z, lower, upper, 0, None)
        if len(rest := np.setdiff1d(np.arange(size), crossed)):
            solved.put(rest, self._solve_once(values.take(rest, axis=1), x, every_ray, deadline))
        return solved

    def _cold_starts(self, size: int, x: Floats) -> Starts:
        subproblems = self._subproblems
        starts = subproblems.engine.new_starts(size)
        if starts.size:  # an interior-point engine keeps none
            if self._seeded is None or not np.array_equal(self._seeded[0], x):
                seed, values = (
                    subproblems.engine.new_starts(1),
                    self._model.second.realise(self._mean[:, None]),
                )
                subproblems.attempt(subproblems.certifier.pose(values, x), seed, Request(cold=True))
                self._seeded = x, seed
            starts[0] = self._seeded[1][0]
        return starts
