"""A worker's share of the scenario LCPs. It solves them at a first-stage point f, and replies with sums."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, even_edges
from scenarist.problems.lcp.model import LcpModel, LcpUnits
from scenarist.workers.core import subsets
from scenarist.workers.core.cache_budget import reserve_cache
from scenarist.workers.lcp.batch_solver import BatchResult, BatchState, LcpBatch, LcpBatchSolver
from scenarist.workers.lcp.messages import LcpRequest, ScenarioSums, WarmStarts

# A function of ξ and z. Both, and its result, have a column per scenario.
Statistics = Callable[[Floats, Floats], Floats]

SIZE_PER_CHUNK = 2**16  # the total of a rough measure of its scenarios' LCPs
MAX_CHUNK_LENGTH = 1024
# The numbers in all scenarios' dz/df, up to which those are stored. The limit is on all the workers together,
# so that the pool does not affect the answer.
MAX_SENSITIVITY_NUMBERS = 2**26


class _ChunkData(NamedTuple):
    values: Floats  # the random entries of the data, with a column per scenario
    probabilities: Floats


@dataclass
class _Chunk:
    """The scenarios start … stop − 1, which are solved as one batch."""

    start: int
    stop: int
    state: BatchState | None = None  # once they have been solved
    centres: Floats | None = None  # of their proximal terms
    cached_data: _ChunkData | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return self.stop - self.start


class _Subset(NamedTuple):
    """The scenarios of a chunk that one round solves."""

    chosen: Flags
    inclusion: Floats  # each scenario's probability of being chosen
    stored_wz: Floats  # each scenario's Wz before the round


def chunk_count(model: LcpModel) -> int:
    """Return the number of chunks into which the scenarios are cut, which is higher for larger LCPs."""
    n = len(model.free)
    scenario_size = n * (1 + n // 250) + len(model.data.positions) // 4  # grows as n² for large n
    length = int(np.clip(SIZE_PER_CHUNK // scenario_size, 1, MAX_CHUNK_LENGTH))
    return -(-len(model.scenarios) // length)  # rounded up


class LcpShard:
    """Some consecutive groups of chunks of scenarios, with their last solutions.

    It gives one reply per group. There are few groups, and none is split between workers, so the master's
    sums do not depend on the pool. `mean` and `scenario_count` are those of all the problem's scenarios.
    """

    disposable: ClassVar[bool] = False

    def __init__(
        self, model: LcpModel, units: LcpUnits, groups: list[list[_Chunk]], mean: Floats, scenario_count: int
    ) -> None:
        scenarios = model.scenarios.restricted(groups[0][0].start, groups[-1][-1].stop)
        self._model = replace(model, scenarios=scenarios)
        self._units = units
        self._groups = groups
        self._mean = mean
        self._scenario_count = scenario_count
        self._stores_sensitivities = (
            scenario_count * len(model.free) * len(model.B) <= MAX_SENSITIVITY_NUMBERS
        )

    @classmethod
    def of_all_scenarios(cls, model: LcpModel, units: LcpUnits, max_groups: int) -> "LcpShard":
        """Return the one shard that holds a whole problem, for the pool to split."""
        count = len(model.scenarios)
        chunks = [_Chunk(start, stop) for start, stop in _even_ranges(count, chunk_count(model))]
        groups = [chunks[start:stop] for start, stop in _even_ranges(len(chunks), max_groups)]
        return cls(model, units, groups, model.scenarios.mean(), count)

    def split(self, parts: int) -> list["LcpShard"]:
        """Return at most this many shards of consecutive groups, without their cached data."""
        groups = [[replace(chunk, cached_data=None) for chunk in group] for group in self._groups]
        return [
            LcpShard(self._model, self._units, groups[start:stop], self._mean, self._scenario_count)
            for start, stop in _even_ranges(len(groups), parts)
        ]

    def evaluate(self, request: LcpRequest, seconds: float = math.inf) -> list[ScenarioSums] | None:
        """Carry out a round, and return each group's sums, or None if time runs out."""
        deadline = time.monotonic() + seconds
        replies = []
        for group in self._groups:
            total = None
            for chunk in group:
                sums = self._evaluate_chunk(chunk, request, deadline)
                if time.monotonic() > deadline:
                    return None
                total = sums if total is None else total.plus(sums)
            assert total
            replies.append(total)
        return replies

    def weighted_sums(self, statistics: Statistics) -> list[Floats]:
        """Return each group's sum of probability × statistics(ξ, z), with z in the user's units."""

        def chunk_sum(chunk: _Chunk) -> Floats:
            assert chunk.state
            xi, probabilities = self._model.scenarios.block(chunk.start, chunk.stop)
            z = (chunk.state.z * self._units.z).T
            return np.asarray((statistics(xi, z) * probabilities).sum(axis=1))

        return [np.sum([chunk_sum(chunk) for chunk in group], axis=0) for group in self._groups]

    def solutions(self) -> list[Floats]:
        """Return each chunk's last z, with a row per scenario."""
        return [chunk.state.z for chunk in self._chunks() if chunk.state]

    def warm_starts(self) -> list[WarmStarts]:
        """Return each chunk's warm starts. Any are valid, so they may be taken in the middle of a round."""
        return [
            WarmStarts(chunk.state.bases, chunk.state.z, chunk.centres)
            for chunk in self._chunks()
            if chunk.state
        ]

    def set_warm_starts(self, starts: WarmStarts) -> None:
        """Take this shard's part of the warm starts of all the problem's scenarios."""
        for chunk in self._chunks():
            rows = slice(chunk.start, chunk.stop)
            chunk.state = BatchState(starts.bases[rows].copy(), starts.z[rows].copy())
            chunk.centres = None if starts.centres is None else starts.centres[rows]

    @cached_property
    def _solver(self) -> LcpBatchSolver:
        return LcpBatchSolver(self._model.data, self._model.free, self._mean)

    def _chunks(self) -> Iterator[_Chunk]:
        for group in self._groups:
            yield from group

    def _evaluate_chunk(self, chunk: _Chunk, request: LcpRequest, deadline: float) -> ScenarioSums:
        """Solve a chunk's scenarios, or a subset of them, and return their sums."""
        values, probabilities = data = self._data_of(chunk)
        state = self._state_of(chunk, request)
        centres = _updated_centres(chunk, state, request)
        subset = self._draw_subset(chunk, data, state, request) if request.subset_share < 1 else None
        chosen = subset.chosen if subset else np.ones(chunk.size, bool)
        weights = probabilities if request.wants_jacobian else None
        batch = LcpBatch(values, request.f, request.delta, centres, jacobian_weights=weights)
        result = self._solver.solve(batch, state, chosen, deadline)

        sum_of_b = (self._model.data.field("b", values) * probabilities).sum(axis=1)
        sums = ScenarioSums(sum_of_b, result.jacobian, solves=int(chosen.sum()), work=result.work)
        if result.failed is not None:
            state.z[result.failed :] = centres[result.failed :]
            sums.failed_scenario = chunk.start + result.failed
            sums.residual = sums.user_residual = math.inf
            return sums
        if subset:
            estimate, sums.variance = _estimated_sum(result.wz, subset, probabilities)
            sums.coupling += estimate
        else:
            sums.coupling += (result.wz * probabilities[:, None]).sum(axis=0)
        if request.delta:
            sums.squared_distance = float((probabilities * ((state.z - centres) ** 2).sum(axis=1)).sum())
        residuals, user_residuals = self._residuals(state, result, chosen)
        sums.residual = float(residuals.max())
        sums.user_residual = float(user_residuals.max())
        sums.worst_scenario = chunk.start + int(residuals.argmax())
        return sums

    def _data_of(self, chunk: _Chunk) -> _ChunkData:
        """Return a chunk's data, which are cached if the worker's memory allows."""
        if chunk.cached_data is not None:
            return chunk.cached_data
        xi, probabilities = self._model.scenarios.block(chunk.start, chunk.stop)
        data = _ChunkData(self._solver.realise(xi), probabilities)
        if reserve_cache(self, data.values.size + len(probabilities)):
            chunk.cached_data = data
        return data

    def _state_of(self, chunk: _Chunk, request: LcpRequest) -> BatchState:
        """Return a chunk's state, with room for dz/df if the request can use that and memory allows."""
        n = len(self._model.free)
        if chunk.state is None:
            chunk.state = BatchState.cold(chunk.size, n)
        if request.wants_jacobian and self._stores_sensitivities and chunk.state.sensitivities is None:
            chunk.state.sensitivities = np.zeros((chunk.size, len(request.f), n))
        return chunk.state

    def _draw_subset(
        self, chunk: _Chunk, data: _ChunkData, state: BatchState, request: LcpRequest
    ) -> _Subset:
        """Draw the scenarios to solve, by their probabilities and the residuals of their stored z."""
        stored = self._solver.evaluate(data.values, request.f, state)
        residuals = np.linalg.norm(self._solver.natural_residuals(state.z, stored.w), axis=1)
        inclusion = subsets.inclusion_probabilities(
            request.subset_rule, request.subset_share, data.probabilities, residuals
        )
        rng = np.random.default_rng([*request.subset_seed, chunk.start])
        return _Subset(subsets.systematic_sample(inclusion, rng), inclusion, stored.wz)

    def _residuals(self, state: BatchState, result: BatchResult, chosen: Flags) -> tuple[Floats, Floats]:
        """Return each chosen scenario's largest natural residual, scaled and unscaled. Others get zero."""
        scaled = self._solver.natural_residuals(state.z, result.w)
        unscaled = self._solver.natural_residuals(state.z * self._units.z, result.w * self._units.w)
        return scaled.max(axis=1) * chosen, unscaled.max(axis=1) * chosen


def _even_ranges(count: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(even_edges(count, parts).tolist()))


def _updated_centres(chunk: _Chunk, state: BatchState, request: LcpRequest) -> Floats:
    """Move a chunk's proximal centres if the request says so, and return them, or zeros if δ is zero."""
    if not request.delta:
        return np.zeros_like(state.z)
    if request.recentre or chunk.centres is None:
        chunk.centres = state.z.copy()
    return chunk.centres


def _estimated_sum(wz: Floats, subset: _Subset, probabilities: Floats) -> tuple[Floats, float]:
    """Return an unbiased estimate of the sum of probability × Wz, had all been solved, and its variance.

    It is the sum over the stored solutions, plus each change in the subset over its probability of inclusion
    (Horvitz and Thompson, 1952).
    """
    changes = ((wz - subset.stored_wz) * (probabilities / subset.inclusion)[:, None])[subset.chosen]
    estimate = (subset.stored_wz * probabilities[:, None]).sum(axis=0) + changes.sum(axis=0)
    exclusion = 1 - subset.inclusion[subset.chosen]  # scenarios that are certain to be chosen add no noise
    if not exclusion.any():
        return estimate, 0.0
    centred = changes - (changes * exclusion[:, None]).sum(axis=0) / exclusion.sum()
    return estimate, float((exclusion * (centred**2).sum(axis=1)).sum())
