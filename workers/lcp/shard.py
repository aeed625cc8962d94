"""A worker's share of the scenario LCPs. It answers a first-stage point with sums."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.lcp.model import LcpModel, Units
from scenarist.workers.core import subsets
from scenarist.workers.core.cache_budget import reserve_cache
from scenarist.workers.lcp.blocks import Blocks, Posed, State

NUMBERS_PER_CHUNK, LONGEST_CHUNK = 2**16, 1024
RESPONSE_NUMBERS = 2**26  # over all workers, so that the pool does not affect the answer


@dataclass(frozen=True)
class Order:
    """Each scenario solves its LCP with M + δI and q − δ × centre."""

    f: Floats
    delta: float = 0.0
    recentre: bool = False  # first move the centres to the last solutions
    jacobian: bool = False
    subset: str = "all"
    share: float = 1.0
    seed: tuple[int, ...] = ()


@dataclass
class Sums:
    """Over some scenarios, weighted by probability."""

    load: Floats  # Wz + b; an unbiased estimate if only a subset was solved
    jacobian: Floats  # of the load, in f
    variance: float = 0.0  # of that estimate, summed over its entries
    movement: float = 0.0  # ‖z − centre‖²
    residual: float = 0.0  # the largest natural residual of a solved scenario ...
    user_residual: float = 0.0  # ... and the largest in the user's units
    worst: int = 0  # where the first is
    failed: int | None = None
    solves: int = 0
    work: int = 0

    def plus(self, other: "Sums") -> "Sums":
        added = ("load", "jacobian", "variance", "movement", "solves", "work")
        return replace(
            self if self.residual >= other.residual else other,
            **{name: getattr(self, name) + getattr(other, name) for name in added},
            user_residual=max(self.user_residual, other.user_residual),
            failed=other.failed if self.failed is None else self.failed,
        )


class LcpMemory(NamedTuple):
    """What scenarios carry from one round to the next, a row each."""

    bases: Any
    z: Floats
    centres: Floats | None


@dataclass
class _Chunk:
    start: int
    stop: int
    state: State | None = None
    centres: Floats | None = None
    data: tuple[Floats, Floats] | None = field(default=None, repr=False)


def chunks_of(model: LcpModel) -> int:
    """How many there are; each is solved in one call."""
    size = len(model.free) * (1 + len(model.free) // 250) + len(model.data.positions) // 4
    return -(-len(model.scenarios) // int(np.clip(NUMBERS_PER_CHUNK // size, 1, LONGEST_CHUNK)))


class LcpShard:
    """Its replies are per group of chunks; there are few groups, and none is split between workers."""

    disposable: ClassVar[bool] = False

    def __init__(
        self, model: LcpModel, units: Units, groups: list[list[_Chunk]], mean: Floats, count: int
    ) -> None:
        """`mean` and `count` are those of all the scenarios."""
        self._mean, self._count = mean, count
        self._responds = count * len(model.free) * len(model.B) <= RESPONSE_NUMBERS
        scenarios = model.scenarios.restricted(groups[0][0].start, groups[-1][-1].stop)
        self._model, self._units, self._groups = replace(model, scenarios=scenarios), units, groups

    @classmethod
    def whole(cls, model: LcpModel, units: Units, groups: int) -> "LcpShard":
        chunks = [
            _Chunk(*span) for span in pairwise(even_edges(len(model.scenarios), chunks_of(model)).tolist())
        ]
        grouped = [chunks[slice(*span)] for span in pairwise(even_edges(len(chunks), groups).tolist())]
        return cls(model, units, grouped, model.scenarios.mean(), len(model.scenarios))

    def split(self, parts: int) -> list["LcpShard"]:
        groups = [[replace(chunk, data=None) for chunk in group] for group in self._groups]
        spans = pairwise(even_edges(len(groups), parts).tolist())
        return [
            LcpShard(self._model, self._units, groups[slice(*span)], self._mean, self._count)
            for span in spans
        ]

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._model.data, self._model.free, self._mean)

    def evaluate(self, order: Order, seconds: float = math.inf) -> list[Sums] | None:
        """None if time ran out."""
        deadline, replies = time.monotonic() + seconds, list[Sums]()
        for group in self._groups:
            for i, chunk in enumerate(group):
                sums = self._evaluate(chunk, order, deadline)
                if time.monotonic() > deadline:
                    return None
                replies.append(replies.pop().plus(sums) if i else sums)
        return replies

    def means(self, statistics: Callable[[Floats, Floats], Floats]) -> list[Floats]:
        """Per group, the weighted sum of statistics(ξ, z), which has a column per scenario."""

        def of(chunk: _Chunk) -> Floats:
            assert chunk.state
            xi, probabilities = self._model.scenarios.block(chunk.start, chunk.stop)
            return np.asarray((statistics(xi, (chunk.state.z * self._units.z).T) * probabilities).sum(axis=1))

        return [np.sum([of(chunk) for chunk in group], axis=0) for group in self._groups]

    def solutions(self) -> list[Floats]:
        return [chunk.state.z for group in self._groups for chunk in group if chunk.state]

    def memory(self) -> list[LcpMemory]:
        """Per chunk. Any memory is a valid start, so it may be taken in the middle of a round."""
        chunks = (chunk for group in self._groups for chunk in group)
        return [LcpMemory(own.state.bases, own.state.z, own.centres) for own in chunks if own.state]

    def remember(self, memory: LcpMemory) -> None:
        """That of all the scenarios."""
        for chunk in (chunk for group in self._groups for chunk in group):
            own = slice(chunk.start, chunk.stop)
            chunk.state = State(memory.bases[own].copy(), memory.z[own].copy())
            chunk.centres = None if memory.centres is None else memory.centres[own]

    def _evaluate(self, chunk: _Chunk, order: Order, deadline: float) -> Sums:
        blocks, (values, probabilities), size = self._blocks, self._data(chunk), chunk.stop - chunk.start
        state = chunk.state = chunk.state or State.cold(size, len(self._model.free))
        if order.jacobian and self._responds and state.responses is None:
            state.responses = np.zeros((size, len(order.f), len(self._model.free)))
        if order.delta and (order.recentre or chunk.centres is None):
            chunk.centres = state.z.copy()
        centres = chunk.centres if order.delta and chunk.centres is not None else np.zeros_like(state.z)
        chances, chosen, before = np.ones(size), np.ones(size, bool), None
        if order.share < 1:
            before = blocks.look(values, order.f, state)
            residuals = np.linalg.norm(blocks.breaches(state.z, before.w), axis=1)
            chances = subsets.inclusion_probabilities(order.subset, order.share, probabilities, residuals)
            chosen = subsets.systematic_sample(chances, np.random.default_rng([*order.seed, chunk.start]))
        weights = probabilities if order.jacobian else None
        found = blocks.solve(Posed(values, order.f, order.delta, centres, weights), state, chosen, deadline)

        sums = Sums(
            self._expected_b(values, probabilities), found.jacobian, solves=int(chosen.sum()), work=found.work
        )
        if found.failed is not None:
            state.z[found.failed :] = centres[found.failed :]
            return replace(sums, failed=chunk.start + found.failed, residual=math.inf, user_residual=math.inf)
        if before is None:
            sums.load += (found.wz * probabilities[:, None]).sum(axis=0)
        else:  # the stored values of all, corrected by the changes in the sample
            changes = ((found.wz - before.wz) * (probabilities / chances)[:, None])[chosen]
            sums.load += (before.wz * probabilities[:, None]).sum(axis=0) + changes.sum(axis=0)
            if (doubts := 1 - chances[chosen]).any():
                centred = changes - (changes * doubts[:, None]).sum(axis=0) / doubts.sum()
                sums.variance = float((doubts * (centred**2).sum(axis=1)).sum())
        if order.delta:
            sums.movement = float((probabilities * ((state.z - centres) ** 2).sum(axis=1)).sum())
        breaches, units = blocks.breaches(state.z, found.w).max(axis=1) * chosen, self._units
        sums.residual, sums.worst = float(breaches.max()), chunk.start + int(breaches.argmax())
        sums.user_residual = float(
            (blocks.breaches(state.z * units.z, found.w * units.w).max(axis=1) * chosen).max()
        )
        return sums

    def _expected_b(self, values: Floats, probabilities: Floats) -> Floats:
        return np.asarray((self._model.data.field("b", values) * probabilities).sum(axis=1))

    def _data(self, chunk: _Chunk) -> tuple[Floats, Floats]:
        if chunk.data is not None:
            return chunk.data
        xi, probabilities = self._model.scenarios.block(chunk.start, chunk.stop)
        data = self._blocks.realise(xi), probabilities
        if reserve_cache(self, data[0].size + len(probabilities)):
            chunk.data = data
        return data
