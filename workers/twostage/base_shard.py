"""The base class of the shards that solve second-stage problems."""

import math
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from scenarist.problems.core.arrays import Floats, even_edges, even_edges_by_packs
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.twostage.batch import BatchRequest, WarmStarts
from scenarist.workers.twostage.partition import Partition
from scenarist.workers.twostage.realisation import checked_values
from scenarist.workers.twostage.subproblems import CertifiedSolutions, Subproblems, subproblems_of

NUMBERS_PER_BATCH = 2**17  # limits the scenarios in a batch times the numbers that each needs


class _MeanScenarioStart(NamedTuple):
    """The optimal basis or active set of the mean scenario, and the x at which it was found."""

    x: Floats
    warm_starts: WarmStarts  # of that one scenario


class SecondStageShard:
    """Holds consecutive chunks of scenarios, generates their data in batches, and solves them from cold."""

    disposable: ClassVar[bool] = True  # its state is only a cache

    def __init__(self, model: TwoStageModel, partition: Partition, chunks: range, mean: Floats) -> None:
        """`mean` is the mean ξ of all scenarios, whose solution is every batch's first warm start."""
        self._partition = partition
        self._mean = mean
        self._chunk_numbers = chunks
        self._edges = partition.edges_of(chunks)
        self._model = _restricted(model, self._edges)
        self._mean_start: _MeanScenarioStart | None = None
        self._cached_subproblems: Subproblems | None = None  # made on the worker that needs it

    def split(self, parts: int) -> list[Self]:
        """Return at most `parts` shards of consecutive chunks, which together answer as this one would."""
        shards = []
        for start, stop in pairwise(even_edges(len(self._chunk_numbers), parts).tolist()):
            shard = copy(self)
            shard.restrict_to(self._chunk_numbers[start:stop])
            shards.append(shard)
        return shards

    def restrict_to(self, chunks: range) -> None:
        """Keep only these chunks, and drop the solver, so that the shard is small enough to ship."""
        self._chunk_numbers = chunks
        self._edges = self._partition.edges_of(chunks)
        self._model = _restricted(self._model, self._edges)
        self._cached_subproblems = None

    @property
    def _subproblems(self) -> Subproblems:
        """The solver of the second-stage problems."""
        if self._cached_subproblems is None:
            self._cached_subproblems = subproblems_of(self._model.second)
        return self._cached_subproblems

    def _batches(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut the scenarios start … stop − 1 into batches, and return the start and stop of each."""
        stage = self._model.second
        numbers_per_scenario = stage.n + stage.m + len(stage.positions) // 4
        engine = self._subproblems.engine
        longest = min(engine.longest_batch, NUMBERS_PER_BATCH // numbers_per_scenario)
        count = math.ceil((stop - start) / max(engine.pack_size, longest))
        return list(pairwise((start + even_edges_by_packs(stop - start, count, engine.pack_size)).tolist()))

    def _realise(self, xi: Floats, start: int, check: bool = True) -> Floats:
        """Return the random entries of the data for these ξ, of which the first is scenario `start`.

        With `check`, raise an error if a scenario holds NaN or is not convex.
        """
        if check:
            return checked_values(self._model.second, self._model.scenarios, xi, start)
        return np.ascontiguousarray(self._model.second.realise(xi))

    def _solve_cold(
        self, values: Floats, x: Floats, every_ray: bool, deadline: float = math.inf
    ) -> CertifiedSolutions:
        """Solve a batch from cold, and keep no warm starts. `every_ray` is as in `BatchRequest`.

        A scenario whose bounds cross is INFEASIBLE, with no ray and an infinite violation.
        """
        size = values.shape[1]
        crossed = self._subproblems.with_crossed_bounds(values)
        if not len(crossed):
            request = BatchRequest(cold=True, every_ray=every_ray)
            return self._subproblems.solve(values, x, self._first_warm_starts(size, x), request, deadline)
        solved = CertifiedSolutions.infeasible(self._model.second, size)
        others = np.setdiff1d(np.arange(size), crossed)
        if len(others):
            solved.put(others, self._solve_cold(values.take(others, axis=1), x, every_ray, deadline))
        return solved

    def _first_warm_starts(self, size: int, x: Floats) -> WarmStarts:
        """Return warm starts for a new batch. Only the first is set, to the mean scenario's solution at x."""
        warm_starts = self._subproblems.engine.new_warm_starts(size)
        if self._subproblems.engine.starts_from_others:
            if self._mean_start is None or not np.array_equal(self._mean_start.x, x):
                self._mean_start = self._solve_mean_scenario(x)
            warm_starts[0] = self._mean_start.warm_starts[0]
        return warm_starts

    def _solve_mean_scenario(self, x: Floats) -> _MeanScenarioStart:
        subproblems = self._subproblems
        warm_starts = subproblems.engine.new_warm_starts(1)
        batch = subproblems.certifier.batch_at(self._model.second.realise(self._mean[:, None]), x)
        subproblems.solve_unchecked(batch, warm_starts, BatchRequest(cold=True))
        return _MeanScenarioStart(x, warm_starts)


def _restricted(model: TwoStageModel, edges: list[int]) -> TwoStageModel:
    """Return the model with only the data of the scenarios between the first edge and the last."""
    return replace(model, scenarios=model.scenarios.restricted(edges[0], edges[-1]))
